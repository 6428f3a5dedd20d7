/** JSON as text. Values are never turned into objects, so numbers keep every digit and keys keep their order. */
import { fail } from './row-error.js';

export const NOT_JSON = 'this is not valid JSON';

const QUOTE = 34;
const BACKSLASH = 92;

export function checkJson(text: string): void {
  try {
    JSON.parse(text);
  } catch (error) {
    fail(`${NOT_JSON} (${(error as Error).message.slice(0, 120)})`);
  }
}

function endOfString(text: string, start: number): number {
  let at = start + 1;
  for (let code = text.charCodeAt(at); code !== QUOTE; code = text.charCodeAt(at)) at += code === BACKSLASH ? 2 : 1;
  return at + 1;
}

/** Valid JSON without blanks and with one spelling for each string, so that equal values are equal text. */
export function compactJson(text: string): string {
  let compact = '';
  for (let at = 0; at < text.length; ) {
    const quote = text.indexOf('"', at);
    compact += text.slice(at, quote < 0 ? undefined : quote).replace(/\s+/g, '');
    if (quote < 0) break;
    at = endOfString(text, quote);
    const string = text.slice(quote, at);
    compact += string.includes('\\') ? JSON.stringify(JSON.parse(string)) : string;
  }
  return compact;
}

/** The texts inside a valid array, or the keys and values, in turn, of a valid object. */
export function partsOfJson(text: string): string[] {
  const parts: string[] = [];
  let depth = 0;
  let start = 1;
  for (let at = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') at = endOfString(text, at) - 1;
    else if (character === '{' || character === '[') depth++;
    else if (character === '}' || character === ']') depth--;
    if (depth === 0 || (depth === 1 && (character === ',' || character === ':'))) {
      const part = text.slice(start, at).trim();
      if (part !== '') parts.push(part);
      start = at + 1;
    }
  }
  return parts;
}

/** A string's content, NULL for null, and anything else as it is written. */
export function jsonToText(json: string): string | null {
  if (json[0] !== '"') return json === 'null' ? null : json;
  return json.includes('\\') ? (JSON.parse(json) as string).toWellFormed() : json.slice(1, -1);
}

/** An object's member, or an array's element from 0; a negative index counts from the end. */
export function jsonMember(json: string, key: string | number, anyCase = false): string | null {
  if (typeof key === 'number') return json[0] === '[' ? (partsOfJson(json).at(key) ?? null) : null;
  const parts = json[0] === '{' ? partsOfJson(json) : [];
  let found: string | null = null;
  for (let at = parts.length - 2; at >= 0; at -= 2) {
    const name = jsonToText(parts[at]) ?? '';
    if (name === key) return parts[at + 1];
    if (anyCase && name.toLowerCase() === key.toLowerCase()) found ??= parts[at + 1];
  }
  return found;
}

export function jsonType(json: string): string {
  const types: Record<string, string | undefined> = {
    '{': 'object',
    '[': 'array',
    '"': 'string',
    t: 'boolean',
    f: 'boolean',
    n: 'null',
  };
  return types[json[0]] ?? 'number';
}

export function jsonElements(json: string): string[] {
  return json[0] === '[' ? partsOfJson(json) : fail(`a JSON array is needed, but this is a JSON ${jsonType(json)}`);
}
