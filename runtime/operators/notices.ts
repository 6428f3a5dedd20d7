/** What operators have to tell a query's user. It travels with their tasks' figures. */
import type { Operator } from './operator.js';

export interface Noticing {
  readonly component: number;
  readonly notices?: readonly string[];
}

export function noticesOf(operators: readonly Operator[]): string[] {
  return operators.flatMap(({ notices }) => [...(notices ?? [])]);
}

export function warningsOfTasks(workers: readonly { readonly tasks: readonly Noticing[] }[]): string[] {
  const all = workers.flatMap(({ tasks }) => tasks.flatMap(({ notices = [] }) => notices));
  return [...new Set(all)].sort().map((notice) => `${notice}.`);
}
