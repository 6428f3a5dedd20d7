/** The benchmark's inputs, as directories of JSON lines with a file for each stream. Each is made once, and kept. */
import {
  closeSync,
  createReadStream,
  existsSync,
  openSync,
  readFileSync,
  statSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { seededRandom } from '../support/random.js';
import { cacheDirectory } from '../support/tools.js';
import { NEXMARK_COLUMNS, stamp, writeNexmark } from './nexmark-data.js';
import { TPCH_TABLES, tpchFiles, tpchRow } from './tpch.js';

const START = Date.UTC(2025, 0, 1);
const SENSORS = 10_000;
export const TPCH_ROWS_AT_SCALE_1 = 7_660_000;

export const linesOf = (path) => createInterface(createReadStream(path));

function lineWriter(path) {
  const [handle, lines] = [openSync(path, 'w'), []];
  const flush = () => writeSync(handle, lines.splice(0).join(''));
  return {
    write: (row) => lines.push(`${JSON.stringify(row)}\n`) >= 10_000 && flush(),
    close: () => [flush(), closeSync(handle)],
  };
}

/** `write` may give the number of events, if that is not the one asked for. */
async function made(name, streams, events, write) {
  const directory = cacheDirectory(name);
  const note = join(directory, 'events.json');
  if (!existsSync(note)) writeFileSync(note, String((await write(directory)) ?? events));
  return { directory, streams, events: Number(readFileSync(note, 'utf8')) };
}

/** In a small input no two events tie, and it is still long enough for windows to close. */
export function nexmarkInput(events, isSmall) {
  const perSecond = isSmall ? 200 : 100_000;
  return made(`nexmark-${events}-${perSecond}`, NEXMARK_COLUMNS, events, (directory) =>
    writeNexmark(directory, events, perSecond),
  );
}

/** 500 readings a second from 10,000 sensors, so an hour has 1.8 million. A small input is as long, and sparser. */
export function readingsInput(events, isSmall) {
  const [gap, sensors, levels] = isSmall ? [500, 40, 4000] : [2, SENSORS, 1_000_000];
  const streams = { readings: 'sensor BIGINT, kind INT, reading BIGINT, dateTime TIMESTAMP' };
  return made(`readings-${events}-${gap}`, streams, events, (directory) => {
    const [random, file] = [seededRandom(11), lineWriter(join(directory, 'readings.json'))];
    for (let event = 0; event < events; event++)
      file.write({
        sensor: random(sensors),
        kind: random(3),
        reading: random(levels),
        dateTime: stamp(START + gap * event),
      });
    file.close();
  });
}

/** Random edges among so few vertices that `degree` of them leave each. There is one for each `thinning` events. */
export const graphInput = (thinning, degree) => (events) => {
  const edges = Math.round(events / thinning);
  const vertices = Math.ceil(edges / degree);
  return made(
    `graph-${edges}-${vertices}`,
    { edges: 'src BIGINT, dst BIGINT, dateTime TIMESTAMP' },
    edges,
    (directory) => {
      const [random, file] = [seededRandom(13), lineWriter(join(directory, 'edges.json'))];
      for (let edge = 0; edge < edges; edge++)
        file.write({ src: random(vertices), dst: random(vertices), dateTime: stamp(START + edge) });
      file.close();
    },
  );
};

/** Each table is a stream, with its rows spread evenly over the same minute. */
export const tpchInput = (tables) => (events) => {
  const scale = Math.max(0.01, Number((events / TPCH_ROWS_AT_SCALE_1).toFixed(2)));
  const streams = Object.fromEntries(
    tables.map((table) => [table, [...TPCH_TABLES[table].columns, 'dateTime TIMESTAMP'].join(', ')]),
  );
  return made(`tpch-${tables.join('-')}-${scale}`, streams, events, async (directory) => {
    let count = 0;
    for (const table of tables) {
      const path = join(tpchFiles(scale), `${table}.tbl`);
      const [file, { size }, rowOf] = [lineWriter(join(directory, `${table}.json`)), statSync(path), tpchRow(table)];
      let position = 0;
      for await (const line of linesOf(path)) {
        file.write({ ...rowOf(line), dateTime: stamp(START + Math.floor((60_000 * position) / size)) });
        position += line.length + 1;
        count++;
      }
      file.close();
    }
    return count;
  });
};
