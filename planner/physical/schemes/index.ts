import type { TwoWayStrategy } from '../../logical/settings.js';
import { biclique } from './biclique.js';
import { broadcast } from './broadcast.js';
import { contRand } from './contrand.js';
import { equiWeight } from './equi-weight.js';
import { hash } from './hash.js';
import { keyMap } from './key-map.js';
import { mBucket } from './m-bucket.js';
import { microBatch } from './micro-batch.js';
import { adaptiveGrid, oneBucket } from './one-bucket.js';
import type { Scheme } from './scheme.js';

/** Of two that cost about the same, the optimizer takes the earlier, which depends less on the statistics. */
export const SCHEMES: Readonly<Record<TwoWayStrategy, Scheme>> = {
  hash,
  broadcast,
  one_bucket: oneBucket,
  biclique,
  micro_batch: microBatch,
  key_map: keyMap,
  contrand: contRand,
  equi_weight: equiWeight,
  m_bucket: mBucket,
  adaptive_grid: adaptiveGrid,
};
