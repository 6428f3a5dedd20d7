/** ALTER … PAUSE and RESUME. A query pauses at a checkpoint and gives up its workers. A sink only stops writing. */

import { SqlError } from '../../planner/sql/sql-error.js';
import type { Entry, QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { WeirError } from '../weir-error.js';
import { carryOut } from './change.js';
import type { Draft } from './draft.js';

const CATCH_UP_MILLIS = 10_000;

export function checkPausable({ options }: Service, isQuery: boolean, name: string, at: number): void {
  if (options.isScript)
    throw new SqlError('unsupported', 'Under weir run nothing can be paused.', at, 'Use weir serve.');
  if (!isQuery)
    throw new SqlError('invalid_query', `${name} is not a query or a sink.`, at, 'Pause those that read it.');
}

/** Gives whether that changed anything. Must not be called during a turn. */
export async function setPaused(service: Service, entry: Entry, isPaused: boolean): Promise<boolean> {
  const { sharer, turns } = service;
  const own = entry as QueryEntry;
  if ((own.definition.paused === true) === isPaused) return false;
  try {
    if (isPaused && own.member) await sharer.detach(own.member).catch((error) => leaveWithState(service, own, error));
    await own.result.catchUp(isPaused ? CATCH_UP_MILLIS : 0);
    await turns.take(() => (isPaused ? pause(service, own) : resume(service, own)));
    return true;
  } finally {
    if (own.member && !own.member.isOver) sharer.reconsider(own.member);
  }
}

/** For one whose sources have lost rows that it needs. Throws the `refusal` if its state will not do either. */
async function leaveWithState(service: Service, { id }: QueryEntry, refusal: WeirError): Promise<void> {
  if (refusal.code !== 'cannot_migrate') throw refusal;
  const write = async (draft: Draft): Promise<void> => {
    const item = draft.get(id);
    if (item) item.leavesGraph = true;
  };
  await carryOut(service, { files: { allowed: undefined }, write }).catch((error) => {
    throw error instanceof SqlError ? refusal : error;
  });
}

async function pause(service: Service, entry: QueryEntry): Promise<void> {
  const { name, member, sink, replacement, result } = entry;
  if (service.catalog.get(entry.id) !== entry || (member ?? sink)?.isOver !== false)
    throw new WeirError(409, 'not_running', `The query ${name} has ended.`, 'There is nothing to pause.');
  if (replacement) throw new WeirError(409, 'conflict', `${name} is being replaced.`, 'Pause it afterwards.');
  const { supervisor } = member?.graph ?? {};
  if (member && (result.isCatchingUp || !member.isAlone || !(await supervisor?.suspend())))
    throw new WeirError(
      503,
      'not_ready',
      `${name} cannot come to a checkpoint for now.`,
      'Its status says why. Try again shortly.',
    );
  await service.redefine(entry, { paused: true }).catch((error) => {
    supervisor?.resume();
    throw error;
  });
  if (member) member.isPaused = true;
  sink?.setPaused(true);
}

async function resume(service: Service, entry: QueryEntry): Promise<void> {
  const { member, sink } = entry;
  if (service.catalog.get(entry.id) !== entry) return;
  await service.redefine(entry, { paused: undefined });
  if (member) member.isPaused = false;
  member?.graph?.supervisor.resume();
  sink?.setPaused(false);
}
