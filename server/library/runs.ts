/** Runs a plan for one `for await` loop, which holds the query back while it is busy. */

import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { WeirError } from '../client/error.js';
import { parseExact, restoreDoubles } from '../client/exact-json.js';
import { Mailbox } from '../client/mailbox.js';
import type { Change, Update } from '../client/types.js';
import { type Host, publicTime, QueryRun } from '../queries/query-run.js';
import { RowEncoder, schemaOf } from '../queries/row-encoder.js';
import { shownChanges } from '../queries/shown-changes.js';

const STOPPED = { code: 'stopped', message: 'The query was stopped.' };

interface Piece {
  readonly watermark: number;
  readonly batch?: Batch;
  readonly consumed?: () => void;
}

export async function* runUpdates<Row>(
  host: Host,
  plan: PhysicalPlan,
  signals: readonly (AbortSignal | undefined)[],
  onRun: (run: QueryRun) => void,
): AsyncGenerator<Update<Row>> {
  const isStopped = (): boolean => signals.some((signal) => signal?.aborted);
  if (isStopped()) return;
  const [schema, encoder, mailbox] = [schemaOf(plan), new RowEncoder(plan.columns), new Mailbox<Piece>()];
  const run = new QueryRun(
    host,
    plan,
    {},
    {
      rows: (batch) => new Promise((consumed) => mailbox.put({ watermark: batch.lastStart + 1, batch, consumed })),
      progress: (watermark) => mailbox.size === 0 && mailbox.put({ watermark }),
    },
  );
  onRun(run);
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
