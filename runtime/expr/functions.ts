/** The implementation of each function that the compiler has no template for. */
import type { Call } from '../../planner/physical/plan.js';
import { nullOf, type Value } from '../batch/column.js';
import { hashText } from '../batch/hash.js';
import { casterFor, jsonWriterFor } from '../values/conversions.js';
import { jsonElements, jsonMember, jsonToText, jsonType } from '../values/json.js';
import { fail, reasonOf } from '../values/row-error.js';
import { WINDOW_FUNCTION_MAKERS } from './calendar-windows.js';
import { MATH_FUNCTIONS, rounder } from './math-functions.js';
import { PATTERN_FUNCTIONS } from './pattern-functions.js';
import { NULL_AWARE_TEXT_FUNCTIONS, TEXT_FUNCTIONS } from './text-functions.js';
import { TIME_FUNCTION_MAKERS, TIME_FUNCTIONS } from './time-functions.js';

/** The binder has checked the arguments' types. */
type Implementation = (...args: never[]) => Value;

const STRICT: Record<string, Implementation> = {
  ...TEXT_FUNCTIONS,
  ...MATH_FUNCTIONS,
  ...TIME_FUNCTIONS,
  json_get: jsonMember,
  json_text: jsonToText,
  json_typeof: jsonType,
  json_array_length: (json: string) => jsonElements(json).length,
  json_path: (json: string, ...keys: string[]) =>
    keys.reduce<string | null>((value, key) => value && jsonMember(value, key, true), json),
  text_hash: hashText,
  hop_count: (time: number, slide: number, size: number) =>
    Math.floor(time / slide) - Math.floor((time - size) / slide),
};

const MAKERS: Record<string, (call: Call) => Implementation> = {
  ...PATTERN_FUNCTIONS,
  ...TIME_FUNCTION_MAKERS,
  ...WINDOW_FUNCTION_MAKERS,
  round: rounder,
  trunc: rounder,
  floor: rounder,
  ceil: rounder,
  to_json: ({ args }) => jsonWriterFor(args[0].type),
  cast: ({ args, type }) => casterFor(args[0].type, type),
  try_cast: ({ args, type }) => {
    const cast = casterFor(args[0].type, type);
    return (value: Value) => {
      try {
        return cast(value);
      } catch (error) {
        reasonOf(error);
        return nullOf(type);
      }
    };
  },
};

const NULL_AWARE: Record<string, Implementation> = {
  ...NULL_AWARE_TEXT_FUNCTIONS,
  only_value: (count: number, value: Value) =>
    count > 1 ? fail('a subquery that stands for one value gave more than one row') : value,
  time_or_forever: (time: number | bigint) => (Number.isNaN(time) ? Infinity : Number(time)),
};

/** A strict function is not called when an argument is NULL: its result is NULL. */
export function implementationOf(call: Call): { run: Implementation; strict: boolean } {
  if (call.fn in NULL_AWARE) return { run: NULL_AWARE[call.fn], strict: false };
  const run = STRICT[call.fn] ?? MAKERS[call.fn]?.(call);
  if (!run) throw new Error(`the runtime has no function ${call.fn}`);
  return { run, strict: true };
}
