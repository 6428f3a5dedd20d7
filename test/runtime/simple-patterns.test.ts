import fc from 'fast-check';
import { RE2JS } from 're2js';
import { expect, test } from 'vitest';
import { simplePattern } from '../../runtime/expr/simple-patterns.js';

const PARTS = String.raw`a b é 😀 . \. \d \w \W \s \b [ab] [^a] [a-c] [b-] [[:alpha:]] ( ( ) ) (?: | ^ $ * + ? *? {2} {1,2}`;

function compiled(pattern) {
  try {
    return RE2JS.compile(pattern, RE2JS.DOTALL);
  } catch {
    return undefined;
  }
}

test("a pattern that is given to JavaScript's engine finds the same groups as in RE2", () => {
  const patterns = fc.string({ unit: fc.constantFrom(...PARTS.split(' ')), maxLength: 6 });
  const texts = fc.array(fc.string({ unit: fc.constantFrom(...'aab1é😀.-\n'), maxLength: 6 }), { minLength: 5 });
  let matches = 0;
  fc.assert(
    fc.property(patterns, texts, (pattern, samples) => {
      const safe = compiled(pattern);
      const simple = safe && simplePattern(pattern);
      for (const text of simple ? samples : []) {
        const matcher = safe.matcher(text);
        const groups = matcher.find() && Array.from({ length: safe.groupCount() + 1 }, (_, at) => matcher.group(at));
        expect(simple.regex.exec(text)?.map((group) => group ?? null) ?? false).toEqual(groups);
        matches += Number(groups !== false);
      }
    }),
    { seed: 1, numRuns: 10_000 },
  );
  expect(matches).toBeGreaterThan(3000);
});

test('a pattern that could backtrack for long gets no text, or only a short one', () => {
  expect(simplePattern('(a+)+$')).toBeUndefined();
  expect(simplePattern('a*a*a*a*a*a*b').longestText).toBeLessThan(10);
  expect(simplePattern('(&|^)id=([^&]*)').longestText).toBeGreaterThan(200);
});
