/** One suite on Weir and on a rival: Flink, another commit, or none. */
import { isDeepStrictEqual } from 'node:util';
import { comparable, inAnyOrder } from '../support/postgres.js';
import { FLINK_VERSION, runFlink } from './flink.js';
import { medianRun, printHeader, printRatios, printRow, speedCells, speedHeadings } from './report.js';
import { inKafka } from './topics.js';
import { finalRowsOfWeir, timeWeir } from './weir.js';

const CHECKED_EVENTS = 20_000;

/** Why each query that does not count does not. */
async function objections(queries, inputOf, cores) {
  const reasons = new Map(queries.filter(({ flink }) => flink === null).map(({ name }) => [name, 'cannot run it']));
  const pairs = [];
  for (const query of queries)
    if (query.flink !== null) pairs.push([query, await inputOf(query, CHECKED_EVENTS, true)]);
  const answers = await runFlink(pairs, cores);
  for (const [index, [{ name, sql, check = sql }, input]] of pairs.entries()) {
    const both = [await finalRowsOfWeir(check, input), answers[index]].map((rows) => inAnyOrder(rows.map(comparable)));
    if (!isDeepStrictEqual(...both)) reasons.set(name, 'results differ');
    else if (both[0].length === 0) reasons.set(name, 'no rows to compare');
  }
  return reasons;
}

export async function compare({ title, queries }, { events, runs, cores, brokers, rival }) {
  const topics = new Map();
  const inputOf = async (query, count, isSmall) => {
    const input = await query.input(count, isSmall);
    if (brokers && !topics.has(input.directory)) topics.set(input.directory, await inKafka(input, brokers, cores));
    return topics.get(input.directory) ?? input;
  };
  const reasons = rival?.isFlink ? await objections(queries, inputOf, cores) : new Map();
  const engines = ['Weir', ...(rival ? [rival.isFlink ? `Flink ${FLINK_VERSION}` : rival.commit] : [])];
  printHeader(
    `${title}: ${events.toLocaleString('en-US')} events, ${cores} cores, median of ${runs}.`,
    'Query',
    ...engines.flatMap(speedHeadings),
    ...(rival ? ['Ratio'] : []),
  );
  const [ratios, memoryShares] = [[], []];
  for (const query of queries) {
    const input = await inputOf(query, events, false);
    const cells = (result) => speedCells(result, input.events);
    const own = timeWeir(query.sql, input, { runs, workers: cores });
    if (!rival || reasons.has(query.name)) {
      printRow(query.name, ...cells(own), ...(rival ? [reasons.get(query.name), '', '', ''] : []));
      continue;
    }
    const [theirs] = rival.isFlink
      ? await runFlink([[query, input]], cores, runs)
      : [timeWeir(query.sql, input, { runs, workers: cores, root: rival.root })];
    ratios.push(medianRun(theirs).seconds / medianRun(own).seconds);
    memoryShares.push(own.peakBytes / theirs.peakBytes);
    printRow(query.name, ...cells(own), ...cells(theirs), ratios.at(-1).toFixed(2));
  }
  printRatios(ratios, memoryShares);
}
