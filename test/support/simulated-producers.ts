/** Draws producers and outages for the clock's simulation, and says which of their rows the contract's rules protect. */

export const START = 1_800_000_000_000;
export const ACTIVE_MILLIS = 100_000;
const HOUR = 3_600_000;
const MINUTE = 60_000;
const MOST_DRIFT = 3000;
/** The reader takes up to this long to see a record, or that there is none. */
const SLACK = 1200;

/** Outages follow one another. `kind` is 'crash' or 'freeze' of Weir, or 'broker'. */
function drawOutages({ between, pick }, isKafka) {
  const outages = [];
  for (let [left, at] = [pick([0, 0, 1, 1, 2, 3]), between(3000, 20_000)]; left > 0 && at < 70_000; left--) {
    const kind = pick(isKafka ? ['crash', 'crash', 'freeze', 'broker'] : ['crash', 'freeze']);
    const length = kind === 'crash' && pick([true, false]) ? between(1, 500) : between(3000, 25_000);
    outages.push({ kind, from: START + at, to: START + at + length });
    at += length + between(2000, 20_000);
  }
  return outages;
}

/** Each row has its own `time`, when its producer is `due` to send it, and when it is `written` after any outage. */
function drawProducer(choose, partition, holdUps, isPlain) {
  const { between, oneIn, pick, below } = choose;
  const gap = pick([700, 1500, 4000, 30_000]);
  const [flush, jitter] = isPlain ? [1, 0] : [pick([1, 1, 2000, 5000]), pick([0, 0, 0, 200, 3000])];
  const drift = isPlain || oneIn(2) ? 0 : between(-MOST_DRIFT, MOST_DRIFT);
  const stall = {
    from: START + below(ACTIVE_MILLIS),
    length: isPlain || oneIn(2) ? 0 : pick([3000, 15_000, 50_000, 70_000]),
  };
  const retries = holdUps.map(({ from, to }) => to + below(to - from));
  const rows = [];
  let last = 0;
  for (let made = START + below(gap); made < START + ACTIVE_MILLIS; made += 1 + below(2 * gap)) {
    let due = Math.ceil(made / flush) * flush;
    if (due >= stall.from && due < stall.from + stall.length) due = stall.from + stall.length;
    let written = Math.max(due, last);
    for (const [at, { from }] of holdUps.entries()) if (written >= from && written < retries[at]) written = retries[at];
    last = written;
    const time = made + Math.round((drift * (made - START)) / ACTIVE_MILLIS) - below(jitter + 1);
    rows.push({ partition, time, due, written, stamp: made });
  }
  return rows;
}

export function drawSource(choose, isKafka, outages, mayCatchUp = false) {
  const { between, oneIn, pick, below } = choose;
  const partitions = isKafka ? pick([1, 1, 2, 3]) : 1;
  const holdUps = outages.filter(({ kind }) => (kind === 'broker') === isKafka);
  const isShared = holdUps.length === 1 && oneIn(2);
  const rows = Array.from({ length: partitions }, (_, partition) => {
    if (partition > 0 && oneIn(4)) return [];
    const producers = isShared && partition === 0 ? [true, true] : [false];
    return producers.flatMap((isPlain) => drawProducer(choose, partition, holdUps, isPlain));
  }).flat();
  // Two at most are in the future, since more might bear one another out.
  for (const shift of [2 * HOUR, mayCatchUp ? between(6000, 30_000) : 30 * MINUTE, -START]) {
    const row = oneIn(3) && rows[below(rows.length + 1)];
    if (row && !row.isWild) Object.assign(row, { time: row.time + shift, stamp: row.time + shift, isWild: true });
  }
  // The last row is on time, so that the source ends as a live one.
  const end = Math.max(START + ACTIVE_MILLIS + MOST_DRIFT, ...rows.map(({ written }) => written)) + between(1, 3000);
  rows.push({ partition: 0, time: end, due: end, written: end, stamp: end });
  const options = {
    lateness: pick([undefined, undefined, 0, 500, 5000]),
    patience: pick([undefined, undefined, undefined, 8000]),
  };
  return {
    partitions,
    rows: rows.sort((a, b) => a.written - b.written),
    ...options,
    wait: options.patience ?? (isKafka ? MINUTE : 1000),
  };
}

export function drawScenario(choose) {
  const isKafka = !choose.oneIn(3);
  const outages = drawOutages(choose, isKafka);
  // A clock that is only some seconds fast looks right to a replay, and to a reader that is as late.
  const mayCatchUp = choose.oneIn(6);
  const sources = Array.from({ length: choose.pick([1, 1, 2]) }, () =>
    drawSource(choose, isKafka, outages, mayCatchUp),
  );
  for (const [id, row] of sources.flatMap(({ rows }) => rows).entries()) row.id = id;
  return { isKafka, outages, sources, mayCatchUp };
}

/** The rows that a patient query must count at their own times. */
export function protectedRows({ sources, outages }) {
  // A moment's absence may pass for silence.
  const absences = outages.filter(({ from, to }) => to - from >= 3000);
  const attended = (from, to) =>
    absences.reduce(
      (rest, each) => rest - Math.max(0, Math.min(to, each.to) - Math.max(from, each.from + SLACK)),
      to - from,
    );
  const readBy = (time) => (outages.find(({ from, to }) => time >= from - SLACK && time < to)?.to ?? time) + SLACK;
  const sane = sources.flatMap(({ rows }) => rows).filter(({ isWild }) => !isWild);
  const shortestWait = Math.min(...sources.map(({ wait }) => wait));
  const latestBy = (time) => Math.max(...sane.filter(({ written }) => written <= time).map((row) => row.time));
  return sources.flatMap(({ partitions, rows: all, lateness, wait }) => {
    const rows = all.filter(({ isWild }) => !isWild);
    const mayLookLikeReplay = rows.some((row) => readBy(row.written) - row.time > MINUTE);
    // Writers are waited for only where Weir has seen that they are there.
    const isKnownLive = rows[0].written + SLACK < (outages[0]?.from ?? 0) && !mayLookLikeReplay;
    return [...Array(partitions).keys()].flatMap((partition) => {
      const own = rows.filter((row) => row.partition === partition);
      let [heardAt, passed, latest, disorder] = [START, -Infinity, -Infinity, 0];
      let promised = -Infinity;
      return own.filter((row, at) => {
        const moment = readBy(row.written);
        if (attended(heardAt, moment) >= wait) {
          const byOthers = latestBy(moment) + 1 - (mayLookLikeReplay ? 0 : (lateness ?? 0));
          passed = Math.max(passed, byOthers, moment + MOST_DRIFT + 1 - shortestWait - (lateness ?? 0));
        }
        heardAt = row.written;
        const isHeldUp = isKnownLive && row.written > row.due;
        const beforeItWasDue = () =>
          Math.max(...own.slice(0, at).flatMap((each) => (each.due <= row.due ? each.time : [])));
        const isInOrder = row.time >= promised || (isHeldUp && row.time >= beforeItWasDue() - (lateness ?? 0));
        if (latest - row.time <= MINUTE) disorder = Math.max(disorder, latest - row.time);
        latest = Math.max(latest, row.time);
        promised = Math.max(promised, latest - (lateness ?? disorder));
        return isInOrder && row.time >= passed;
      });
    });
  });
}
