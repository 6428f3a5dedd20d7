/** Every plan that a user can force for a query, and a race among plans. */
import { JOIN_STRATEGIES } from '../../planner/logical/settings.js';
import { median } from './report.js';

/** A plan is given up once it has taken this many times as long as the best before it. */
const CONTENDER = 1.5;
const FINALISTS = 3;

export function strategiesOf({ components }) {
  return [
    ...new Set(components.flatMap(({ strategy, parallelism }) => (strategy ? `${strategy} on ${parallelism}` : []))),
  ].join(', ');
}

export async function forcedPlans(engine, sql, cores, remark) {
  const plans = [];
  for (const join_strategy of JOIN_STRATEGIES) {
    for (const parallelism of new Set([1, cores])) {
      const plan = await engine.plan(sql, { join_strategy, parallelism }).catch((error) => {
        if (!/strategy needs|two inputs at a time|They run on a hypercube/.test(error.message)) throw error;
      });
      // An order that begins with a cross join would run for hours.
      const crosses = plan?.components.some(
        ({ operators: [first] }) => first?.kind === 'join' && !first.text.includes(' on '),
      );
      if (plan && !crosses)
        plans.push({ plan, name: [`${join_strategy} on ${parallelism}`, remark].filter(Boolean).join(', ') });
    }
  }
  return plans;
}

export async function timed(engine, plan, limit) {
  const began = performance.now();
  await engine.measure(plan, limit);
  return performance.now() - began;
}

/** Gives the first plan and the best few others with their median `millis`, the fastest first. */
export async function fastestOf(engine, [first, ...others], runs) {
  await timed(engine, first.plan);
  let least = await timed(engine, first.plan);
  const tried = [];
  for (const each of others) {
    const limit = CONTENDER * least;
    const millis = await timed(engine, each.plan, limit);
    // A run that was given up takes a moment to leave the workers.
    if (millis >= limit) await engine.rows('SELECT COUNT(*) FROM (VALUES (1), (2)) AS few (n)');
    tried.push({ ...each, millis, isContender: millis < limit });
    least = Math.min(least, millis);
  }
  const finalists = tried
    .sort((a, b) => b.isContender - a.isContender || a.millis - b.millis)
    .filter(({ isContender }, place) => place === 0 || (place < FINALISTS && isContender));
  const order = [first, ...finalists].map((each) => ({ ...each, times: [] }));
  for (let run = 0; run < runs; run++) {
    for (const each of order) each.times.push(await timed(engine, each.plan));
    // Otherwise each plan would always follow the same one, and read its sources on the same worker.
    order.push(order.shift());
  }
  return order.map((each) => ({ ...each, millis: median(each.times) })).sort((a, b) => a.millis - b.millis);
}
