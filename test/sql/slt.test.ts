/**
 * Runs the .slt files beside it. Records are separated by blank lines, and `#` starts a comment.
 *
 *     statement                      SQL that must succeed
 *     query                          a query, then ----, then its rows at the last input row's time
 *     query at TIME                  its rows at that instant
 *     query changes                  every change: time, diff, row
 *     query timeline FROM TO         its rows at each instant, on one line, with - for none
 *     query intervals                how long each row holds, as row[start,end)
 *     explain                        its EXPLAIN text, with two workers
 *     error                          SQL that must fail, then ----, then line:column, message and hint
 *
 * A query's expected text also has a last line for any rows that were late or set aside.
 */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { explain } from '../../planner/physical/explain.js';
import { FUNCTIONS, openEngine } from '../support/engine.js';

/** From the JSON text itself, so that no digit is lost. */
function valuesIn(json, columns) {
  let rest = json.slice(0, -1);
  const values = columns.toReversed().map(({ name }, index) => {
    const key = `${index === columns.length - 1 ? '{' : ','}${JSON.stringify(name)}:`;
    const at = index === columns.length - 1 ? 0 : rest.lastIndexOf(key);
    const value = rest.slice(at + key.length);
    rest = rest.slice(0, at);
    return value === 'null' ? 'NULL' : value[0] === '"' ? JSON.parse(value) : value;
  });
  return values.reverse().join(' | ');
}

function changesIn({ changes, plan }) {
  return changes.map((change) => {
    const [, time, diff, row] = /^\{"time":(.*?),"diff":(.*?),"row":(.*)\}$/s.exec(change);
    return { time: Number(time), diff: Number(diff), row: valuesIn(row, plan.columns) };
  });
}

function timeline(query, from, to) {
  const bags = Array.from({ length: to - from + 1 }, (_, index) => {
    const counts = new Map();
    const counted = changesIn(query).filter(({ time }) =>
      query.plan.kind === 'events' ? time === from + index : time <= from + index,
    );
    for (const { row, diff } of counted) counts.set(row, (counts.get(row) ?? 0) + diff);
    return [...counts].flatMap(([row, count]) => Array(count).fill(row)).sort();
  });
  return [bags.map((rows) => rows.join('') || '-').join(' ')];
}

/** Of equal rows, the one that came last goes first. */
function intervals(query) {
  const found = [];
  for (const { time, diff, row } of changesIn(query)) {
    for (let copy = 0; copy < diff; copy++)
      found.push({ row, start: time, end: query.plan.kind === 'events' ? time + 1 : '∞' });
    for (let copy = 0; copy > diff; copy--) found.findLast((each) => each.row === row && each.end === '∞').end = time;
  }
  return [found.map(({ row, start, end }) => `${row.replaceAll(' | ', ',')}[${start},${end})`).join(' ')];
}

async function answer(engine, [form, first, second], sql, settings) {
  const at = form === undefined ? 'end' : form === 'at' ? Number(first) || Date.parse(first) : undefined;
  const query = await engine.query(sql, { at, settings });
  const writers = {
    changes: () => changesIn(query).map(({ time, diff, row }) => `${time} ${diff > 0 ? '+' : ''}${diff} ${row}`),
    timeline: () => timeline(query, Number(first), Number(second)),
    intervals: () => intervals(query),
  };
  const lines = writers[form]?.() ?? query.rows().map((row) => valuesIn(row, query.plan.columns));
  const { late, missedWindow, setAside } = await query.status();
  if (late > 0) lines.push(`late: ${late}, missed their window: ${missedWindow}`);
  if (setAside > 0)
    lines.push(`set aside: ${setAside}, ${query.run.rejects.kept.map(({ message }) => message).sort()[0]}`);
  return lines.join('\n');
}

for (const file of readdirSync(import.meta.dirname).filter((name) => name.endsWith('.slt'))) {
  const engine = await openEngine({ functionsPath: FUNCTIONS });
  afterAll(() => engine.close());
  describe(file, () => {
    for (const record of readFileSync(join(import.meta.dirname, file), 'utf8')
      .trim()
      .split(/\n\n+/)) {
      const comments = record.match(/^# .*/gm) ?? [];
      const [head, ...rest] = record.split('\n').filter((line) => !line.startsWith('# '));
      if (head === undefined) continue;
      const [kind, ...form] = head.split(' ');
      const [sql, expected = ''] = rest.join('\n').split(/\n----\n?/);
      test(comments[0]?.slice(2) ?? sql.replace(/\s+/g, ' ').slice(0, 100), async () => {
        if (kind === 'statement') {
          expect((await engine.execute(sql)).flatMap(({ rejected = [] }) => rejected)).toEqual([]);
        } else if (kind === 'explain') {
          expect(explain(await engine.plan(sql))).toBe(expected);
        } else if (kind === 'error') {
          const attempt = /^(CREATE|ALTER|INSERT|DELETE|DROP|SET|EXPLAIN)/.test(sql)
            ? engine.execute(sql)
            : engine.plan(sql);
          expect(
            await attempt.then(
              () => 'no error',
              ({ line, column, message, hint }) => `${line}:${column} ${message} ${hint}`,
            ),
          ).toBe(expected);
        } else {
          expect(await answer(engine, form, sql, { parallelism: 1 })).toBe(expected);
          expect(await answer(engine, form, sql, { parallelism: 3, batch_size: 1 })).toBe(expected);
        }
      });
    }
  });
}
