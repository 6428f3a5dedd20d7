/** Runs a plan for one `for await` loop, which holds the query back while it is busy. */

import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { WeirError } from '../client/error.js';
import { parseExact, restoreDoubles } from '../client/exact-json.js';
import { Mailbox } from '../client/mailbox.js';
import type { Change, Update } from '../client/types.js';
import type { Outlet, Supervisor } from '../graphs/supervisor.js';
import { publicTime } from '../results/collection.js';
import { CurrentResult } from '../results/current-result.js';
import { RowEncoder, schemaOf } from '../results/row-encoder.js';
import { shownChanges } from '../results/shown-changes.js';

const STOPPED = { code: 'stopped', message: 'The query was stopped.' };

interface Piece {
  readonly watermark: number;
  readonly batch?: Batch;
  readonly consumed?: () => void;
}

export async function* runUpdates<Row>(
  plan: PhysicalPlan,
  signals: readonly (AbortSignal | undefined)[],
  supervise: (outlet: Outlet) => Supervisor,
): AsyncGenerator<Update<Row>> {
  const isStopped = (): boolean => signals.some((signal) => signal?.aborted);
  if (isStopped()) return;
  const [schema, encoder, mailbox] = [schemaOf(plan), new RowEncoder(plan.columns), new Mailbox<Piece>()];
  const sinceNow = (): number => run.run?.parents.since ?? -Infinity;
  // The changes up to the first instant that its parents know come as one.
  let early: CurrentResult | undefined;
  const pass = (watermark: number): void => {
    if (!early || watermark <= sinceNow()) return;
    mailbox.put({ watermark: sinceNow() + 1, batch: early.asChanges(sinceNow()) });
    early = undefined;
  };
  const run: Supervisor = supervise({
    rows: (given) => {
      const batch = given.since(sinceNow() + (plan.kind === 'relation' ? 1 : 0));
      if (batch.size < given.size && plan.kind === 'relation') {
        early ??= new CurrentResult(plan, 1);
        early.apply(given.slice(0, given.size - batch.size));
      }
      if (batch.size === 0) return undefined;
      pass(batch.start[0]);
      return new Promise<void>((consumed) => mailbox.put({ watermark: batch.lastStart + 1, batch, consumed }));
    },
    progress: (watermark) => {
      pass(watermark);
      if (mailbox.size === 0 && watermark > sinceNow()) mailbox.put({ watermark });
    },
  });
  run.start();
  void run.ended.then(() => {
    mailbox.put({ watermark: run.watermark });
    mailbox.close();
  });
  const stop = (): void => run.stop(STOPPED);
  for (const signal of signals) signal?.addEventListener('abort', stop);
  try {
    for await (const { watermark, batch, consumed } of mailbox) {
      if (isStopped()) return;
      const changes = batch ? (parseExact(`[${encoder.changes(shownChanges(plan, batch))}]`) as Change<Row>[]) : [];
      restoreDoubles(
        changes.map(({ row }) => row),
        schema.columns,
      );
      yield { schema, time: publicTime(watermark - 1), changes };
      consumed?.();
    }
    if (run.failure && !isStopped()) throw new WeirError(run.failure);
  } finally {
    for (const signal of signals) signal?.removeEventListener('abort', stop);
    stop();
  }
}
