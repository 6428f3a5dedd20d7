import { regionLayout } from './regions/layout.js';
import { needsOrder, type Scheme } from './scheme.js';

/** Covers the cells of the join matrix that can match with regions of equal input (Okcan and Riedewald, 2011). */
export const mBucket: Scheme = {
  isElaborate: true,
  needs: needsOrder,
  layout: (join) => regionLayout(join, { weighsOutput: false }),
};
