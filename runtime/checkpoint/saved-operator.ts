/** An operator in a checkpoint: its own fields or, for a backup, a savepoint, which any later layout of those can load. */
import type { OperatorSpec } from '../../planner/physical/plan.js';
import { type Durable, restoreState, saveState, sizeOf } from '../memory/durable.js';
import {
  namesByPosition,
  type PackedPiece,
  packPiece,
  type Savable,
  slicesOf,
  unpackPiece,
} from '../state/savepoint.js';

interface StoredPiece extends Pick<PackedPiece, 'tables'> {
  readonly chunks: readonly Uint8Array[];
}

interface Savepoint {
  readonly savepoint: Readonly<Record<number, StoredPiece>>;
}

/** A join's rows pass between plans only together with those of the joins around it, so it keeps to its fields. */
export function saveOperator(operator: Durable, spec: OperatorSpec, asSavepoint: boolean): unknown {
  if (!asSavepoint || !spec.state || spec.kind === 'views') return saveState(operator);
  const savable = operator as Durable & Savable;
  const write = savable.writer(namesByPosition(spec));
  const savepoint = {};
  for (const [at, ids] of slicesOf(savable.entries().ids, sizeOf(operator).stateBytes).entries()) {
    // Each is made only as it is encoded, so that they are not all in memory together.
    const get = (): StoredPiece => {
      const { tables, chunks } = packPiece(write(ids));
      return { tables, chunks: chunks.map((chunk) => new Uint8Array(chunk)) };
    };
    Object.defineProperty(savepoint, at, { enumerable: true, get });
  }
  return { savepoint };
}

export function restoreOperator(operator: Durable, spec: OperatorSpec, saved: unknown): void {
  const { savepoint } = (saved ?? {}) as Partial<Savepoint>;
  if (!savepoint) restoreState(operator, saved);
  for (const { tables, chunks } of Object.values(savepoint ?? {})) {
    const piece = unpackPiece({ tables, chunks: chunks.map((chunk) => new Uint8Array(chunk).buffer) });
    (operator as Durable & Savable).loadPiece(piece, namesByPosition(spec));
  }
}
