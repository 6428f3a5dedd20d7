/**
 * Saving and restoring state. A class lists the fields that hold its state; everything else about it follows from
 * the plan. Fields may be numbers, typed arrays, maps, or other durable objects and arrays of them.
 */
import { isStateArray, type StateArray } from './arrays.js';

export interface Durable {
  readonly saved: readonly string[];
  /** Fields that take memory, but are made again from the saved ones. */
  readonly rebuilt?: readonly string[];
  /** Arrays that are touched all over, and so are the last to spill. */
  readonly hot?: readonly string[];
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

/** Fills a newly built object. */
export function restoreState(target: Durable, state: unknown): void {
  const fields = target as Durable & Fields;
  for (const field of target.saved) {
    const [current, stored] = [fields[field], (state as Fields)[field]];
    if (isDurable(current)) restoreState(current, stored);
    else if (isDurableList(current))
      for (const [index, each] of current.entries()) restoreState(each, (stored as unknown[])[index]);
    else fields[field] = stored;
  }
}

/** A rough size for each entry of a map or list, which lives on the JavaScript heap. */
const ENTRY_BYTES = 64;

export function bytesHeld(value: unknown): number {
  if (ArrayBuffer.isView(value)) return value.byteLength;
  if (value instanceof Map) return value.size * ENTRY_BYTES;
  if (isDurableList(value)) return value.reduce((sum, each) => sum + bytesHeld(each), 0);
  if (!isDurable(value)) return 0;
  return [...value.saved, ...(value.rebuilt ?? [])].reduce((sum, field) => sum + bytesHeld(value[field]), 0);
}

export interface Holding {
  readonly array: StateArray;
  readonly isHot: boolean;
  /** With one that has the same contents. */
  replace(array: StateArray): void;
}

export function holdingsOf(value: unknown, found: Holding[] = []): Holding[] {
  if (isDurableList(value)) for (const each of value) holdingsOf(each, found);
  if (!isDurable(value)) return found;
  for (const field of [...value.saved, ...(value.rebuilt ?? [])]) {
    const array = value[field];
    const replace = (other: StateArray): void => {
      value[field] = other;
    };
    if (isStateArray(array)) found.push({ array, isHot: value.hot?.includes(field) ?? false, replace });
    else holdingsOf(array, found);
  }
  return found;
}
