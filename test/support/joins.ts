export const total = (items, of) => items.reduce((sum, item) => sum + of(item), 0);

/** Runs a query on the real workers. */
export async function measureJoins(engine, sql, settings) {
  const plan = await engine.plan(sql, settings);
  return joinsOf(plan, await engine.measure(plan));
}

/** Each join's counters, with what was expected of it. */
export function joinsOf(plan, status) {
  return status.plan.components
    .filter(({ strategy }) => strategy)
    .map((component) => {
      const { tasks, id } = component;
      const work = tasks.map(({ rowsIn, rowsOut }) => rowsIn + rowsOut);
      return {
        ...component,
        rowsIn: total(tasks, ({ rowsIn }) => rowsIn),
        rowsOut: total(tasks, ({ rowsOut }) => rowsOut),
        stored: total(tasks, ({ mostStored }) => mostStored),
        tested: total(tasks, ({ pairsTested }) => pairsTested),
        busiest: Math.max(...work),
        imbalance: (Math.max(...work) * work.length) / total(work, (each) => each),
        predicted: plan.components[id - 1].estimate?.busiest,
      };
    });
}
