/**
 * Saving and restoring state. A class lists the fields that hold its state; everything else about it follows from
 * the plan. Fields may be numbers, typed arrays, maps, or other durable objects and arrays of them.
 */
import { stretchOf } from './spill-file.js';

declare const CHECKED: unique symbol;

/** Names of fields that the compiler has found in their class. */
export type FieldNames = readonly string[] & { readonly [CHECKED]: true };

/** `keyof` leaves out private fields, but a look-up finds them. Any other name meets the index signature. */
type FieldOf<Class, Name extends string> = Name extends unknown
  ? [(Class & Record<string, typeof CHECKED>)[Name]] extends [typeof CHECKED]
    ? never
    : Name
  : never;

/** `fieldsOf<Bag>()('rows', 'counts')` does not compile once one of them has been renamed. */
export function fieldsOf<Class>(): <Name extends string>(...names: (Name & FieldOf<Class, Name>)[]) => FieldNames {
  return (...names) => names as readonly string[] as FieldNames;
}

export const NO_FIELDS = fieldsOf<unknown>()();

export interface Durable {
  readonly saved: FieldNames;
  /** Those of them that a checkpoint from before format 6 lacks. They then stay as they were built. */
  readonly laterFields?: FieldNames;
  /** Fields that take memory, but are made again from the saved ones. */
  readonly rebuilt?: FieldNames;
  /** Arrays that are touched all over, and so are the last to spill. */
  readonly hot?: FieldNames;
  /** Throws if what the fields hold now would not come back the same. */
  checkSavable?(): void;
}

type Fields = Record<string, unknown>;

function isDurable(value: unknown): value is Durable & Fields {
  return typeof value === 'object' && value !== null && 'saved' in value;
}

function isDurableList(value: unknown): value is Durable[] {
  return Array.isArray(value) && value.length > 0 && value.every(isDurable);
}

/** The result shares memory with the live state, so it must be serialized before that runs again. */
export function saveState(value: unknown): unknown {
  if (isDurableList(value)) return value.map(saveState);
  if (!isDurable(value)) return value;
  value.checkSavable?.();
  return Object.fromEntries(value.saved.map((field) => [field, saveState(value[field])]));
}

/** Fills a newly built object. Throws if the state lacks one of its fields. */
export function restoreState(target: Durable, state: unknown): void {
  const fields = target as Durable & Fields;
  for (const field of target.saved) {
    const [current, stored] = [fields[field], (state as Fields | undefined)?.[field]];
    if (stored === undefined && target.laterFields?.includes(field)) continue;
    if (stored === undefined && !Object.hasOwn(state ?? {}, field))
      throw new Error(`The saved state of ${target.constructor.name} lacks its field "${field}".`);
    if (isDurable(current)) restoreState(current, stored);
    else if (isDurableList(current))
      for (const [index, each] of current.entries()) restoreState(each, (stored as unknown[])[index]);
    else fields[field] = stored;
  }
}

/** A rough size for each entry of a map or list, which lives on the JavaScript heap. */
const ENTRY_BYTES = 64;

/** Calls `visit` with each field that takes memory, and is not itself made of durable objects. */
export function visitFields(
  value: unknown,
  visit: (held: ArrayBufferView | Map<unknown, unknown>, owner: Durable & Fields, field: string) => void,
): void {
  if (isDurableList(value)) for (const each of value) visitFields(each, visit);
  if (!isDurable(value)) return;
  for (const field of value.rebuilt ? [...value.saved, ...value.rebuilt] : value.saved) {
    const held = value[field];
    if (typeof held !== 'object') continue;
    if (ArrayBuffer.isView(held) || held instanceof Map) visit(held, value, field);
    else visitFields(held, visit);
  }
}

export interface StateSize {
  /** Those on disk included. */
  readonly stateBytes: number;
  readonly spilledBytes: number;
}

export function sizeOf(state: Durable | readonly Durable[]): StateSize {
  let [stateBytes, spilledBytes] = [0, 0];
  visitFields(state, (held) => {
    const bytes = held instanceof Map ? held.size * ENTRY_BYTES : held.byteLength;
    stateBytes += bytes;
    if (!(held instanceof Map) && stretchOf(held)) spilledBytes += bytes;
  });
  return { stateBytes, spilledBytes };
}
