// Sums Vitest's JSON reports into one line, and fails unless every test passed. A test that was skipped has not.
import { existsSync, readFileSync } from 'node:fs';

/** A run without a report, or a file that fails outside any test, counts as one failure. */
function outcomesIn(report) {
  if (!existsSync(report)) return [{ name: report, status: 'missing' }];
  return JSON.parse(readFileSync(report, 'utf8')).testResults.flatMap((file) => {
    const tests = file.assertionResults.map(({ fullName, status }) => ({ name: fullName, status }));
    const isBroken = file.status === 'failed' && !tests.some(({ status }) => status === 'failed');
    return isBroken ? [...tests, file] : tests;
  });
}

const outcomes = process.argv.slice(2).flatMap(outcomesIn);
const failures = outcomes.filter(({ status }) => status !== 'passed');
for (const { name, status } of failures) console.log(`${status}: ${name}`);
console.log(`${outcomes.length - failures.length} passed, ${failures.length} failed`);
process.exitCode = failures.length > 0 ? 1 : 0;
