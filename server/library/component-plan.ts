/**
 * A plan written by hand, as in Squall's imperative interface: its author chooses the components, the order of the
 * joins, their schemes and their tasks. Weir still picks each task's operators, since a wrong one gives wrong answers.
 */
import { z } from 'zod';
import { MAX_PARALLELISM } from '../../planner/logical/settings.js';
import { suggest } from '../../planner/sql/suggest.js';
import { WeirError } from '../client/error.js';
import { quotedName } from './expression.js';
import type { ComponentPlan, PlanComponent } from './options.js';

const text = z.string().min(1);
const common = { id: text, where: text.optional(), select: z.array(text).min(1).optional() };
const parallelism = z.number().int().min(1).max(MAX_PARALLELISM).optional();

const SHAPES = {
  read: z.strictObject({ ...common, read: text, window: text.optional() }),
  join: z.strictObject({
    ...common,
    join: z.tuple([text, text]),
    on: text,
    type: z.enum(['inner', 'left', 'right', 'full']).optional(),
    strategy: z.string().regex(/^\w+$/).optional(),
    parallelism,
  }),
  from: z.strictObject({
    ...common,
    from: text,
    groupBy: z.array(text).min(1).optional(),
    having: text.optional(),
    parallelism,
  }),
};

function invalid(id: unknown, message: string, hint?: string): WeirError {
  return new WeirError({ code: 'invalid_plan', message: `Component ${JSON.stringify(id)}: ${message}`, hint });
}

function inputsOf(component: PlanComponent): readonly string[] {
  return 'join' in component ? component.join : 'from' in component ? [component.from] : [];
}

function checkShape(component: PlanComponent): void {
  const kind = (['read', 'join', 'from'] as const).find(
    (each) => typeof component === 'object' && component && each in component,
  );
  if (!kind) throw invalid(component?.id, 'it has no input.', 'Give it one of read, join and from.');
  const [issue] = SHAPES[kind].safeParse(component).error?.issues ?? [];
  if (issue) throw invalid(component.id, `${[...issue.path, issue.message].join(': ')}.`);
  if ('from' in component && !component.groupBy && (component.parallelism ?? 1) > 1)
    throw invalid(
      component.id,
      'it has no keys by which to spread its rows over tasks.',
      'Add groupBy, or remove parallelism.',
    );
}

function checkWiring(components: readonly PlanComponent[]): void {
  const ids = components.map(({ id }) => id);
  for (const [index, component] of components.entries()) {
    const { id } = component;
    const earlier = ids.slice(0, index);
    if (earlier.includes(id)) throw invalid(id, 'there is another with this id.');
    const missing = inputsOf(component).find((input) => !earlier.includes(input));
    if (missing !== undefined)
      throw invalid(id, `no component "${missing}" comes before it.`, suggest(missing, earlier));
    if ('read' in component && earlier.includes(component.read))
      throw invalid(id, `"${component.read}" is both what it reads and an earlier component.`, 'Give that another id.');
  }
  const unread = ids.slice(0, -1).find((id) => !components.some((other) => inputsOf(other).includes(id)));
  if (unread !== undefined) throw invalid(unread, 'nothing reads it.', 'Only the last component gives the result.');
}

function selectOf(component: PlanComponent): string {
  const clause = (words: string, body: string | undefined): string => (body ? `\n${words} ${body}\n` : '');
  const { select = ['*'], where } = component;
  const rest = (from: string): string => `${select.join(', ')}${clause('FROM', from)}${clause('WHERE', where)}`;
  if ('read' in component)
    return `SELECT ${rest(quotedName(component.read) + (component.window ? ` WINDOW(${component.window})` : ''))}`;
  const tasks = `parallelism(${component.parallelism ?? 'auto'})`;
  if ('from' in component)
    return `SELECT /*+ ${tasks} */ ${rest(quotedName(component.from))}${clause('GROUP BY', component.groupBy?.join(', '))}${clause('HAVING', component.having)}`;
  const { join, type = 'inner', on, strategy = 'auto' } = component;
  return `SELECT /*+ ordered, ${tasks}, join_strategy(${strategy}) */ ${rest(`${join.map(quotedName).join(` ${type} JOIN `)} ON ${on}`)}`;
}

/** Gives SQL whose hints fix the plan, and a way to say which component a fault at some offset is in. */
export function compilePlan({ components }: ComponentPlan): { sql: string; componentAt(offset: number): string } {
  if (!Array.isArray(components) || components.length === 0)
    throw new WeirError({ code: 'invalid_plan', message: 'A plan needs a list of components.' });
  for (const component of components) checkShape(component);
  checkWiring(components);
  let sql = 'WITH ';
  const starts = components.map((component, index) => {
    const start = sql.length;
    sql += `${index > 0 ? ', ' : ''}${quotedName(component.id)} AS (${selectOf(component)})`;
    return start;
  });
  return {
    sql: `${sql} SELECT * FROM ${quotedName(components[components.length - 1].id)}`,
    componentAt: (offset) =>
      components[
        Math.max(
          0,
          starts.findLastIndex((start) => start <= offset),
        )
      ].id,
  };
}
