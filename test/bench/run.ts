/** `npm run bench`. docs/performance.md gives the method. */

import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { startBroker } from '../support/kafka-broker.js';
import { measureAdaptation } from './adaptation.js';
import { measureCheckpoints } from './checkpoints.js';
import { measureCluster } from './cluster.js';
import { compare } from './comparison.js';
import { measureDelivery } from './delivery.js';
import { measureJoins } from './joins.js';
import { measureLayers } from './layers.js';
import { measureGains } from './multi-way.js';
import { measureOnline } from './online.js';
import { measureReplacement } from './replacement.js';
import { measureScaling } from './scaling.js';
import { measureSharing } from './sharing.js';
import { soak } from './soak.js';
import { measureMerging, measureSpilling } from './spilling.js';
import { SUITES } from './suites.js';
import { measureTopics } from './topic-to-topic.js';
import { measureUnitCosts } from './unit-costs.js';
import { checkoutOf } from './weir.js';

const text = { type: 'string' };
const { values: flags } = parseArgs({
  options: {
    quick: { type: 'boolean' },
    'no-rival': { type: 'boolean' },
    against: text,
    parts: text,
    only: text,
    events: text,
    runs: text,
    minutes: text,
  },
});
const only = flags.only?.split(',');
const options = {
  events: Number(flags.events ?? (flags.quick ? 1_000_000 : 5_000_000)),
  runs: Number(flags.runs ?? (flags.quick ? 1 : 3)),
  only,
  minutes: Number(flags.minutes ?? 30),
  cores: availableParallelism(),
  rival: flags.against
    ? { commit: flags.against, root: checkoutOf(flags.against) }
    : flags.quick || flags['no-rival']
      ? undefined
      : { isFlink: true },
};

async function withBroker(work) {
  const { brokers, stop } = await startBroker({ jvm: [], more: { 'log.segment.delete.delay.ms': 0 } });
  await work({ ...options, brokers }).finally(stop);
}

async function runSuite(suite) {
  const chosen = { ...suite, queries: suite.queries.filter(({ name }) => only?.includes(name) ?? true) };
  if (chosen.queries.length === 0) return;
  await (suite.fromKafka ? withBroker((withKafka) => compare(chosen, withKafka)) : compare(chosen, options));
}

const PARTS = {
  ...Object.fromEntries(Object.entries(SUITES).map(([name, suite]) => [name, () => runSuite(suite)])),
  topics: () => withBroker(measureTopics),
  scaling: () => measureScaling(options),
  joins: () => measureJoins(options),
  gains: () => measureGains(options),
  adaptation: () => measureAdaptation(options),
  sharing: () => measureSharing(options),
  spilling: () => measureSpilling(options),
  merging: () => measureMerging(options),
  online: () => measureOnline(options),
  costs: () => measureUnitCosts(options),
  service: () => withBroker(measureDelivery),
  layers: () => withBroker(measureLayers),
  replacement: () => withBroker(measureReplacement),
  checkpoints: () => measureCheckpoints(options),
  cluster: () => measureCluster(options),
  soak: () => withBroker(soak),
};
const parts =
  flags.parts?.split(',') ??
  (flags.quick || flags.against || only
    ? ['nexmark', 'windows']
    : Object.keys(PARTS).filter((part) => part !== 'soak'));
const unknown = parts.find((part) => !Object.hasOwn(PARTS, part));
if (unknown) throw new Error(`There is no part "${unknown}". The parts are ${Object.keys(PARTS).join(', ')}.`);
for (const part of parts) await PARTS[part]();
