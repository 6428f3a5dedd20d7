import { regionLayout } from './regions/layout.js';
import { needsOrder, type Scheme } from './scheme.js';

/** Like M-Bucket, but its regions are equal in input and output together (Vitorović, Elseidy and Koch, 2016). */
export const equiWeight: Scheme = {
  isElaborate: true,
  needs: needsOrder,
  layout: (join) => regionLayout(join, { weighsOutput: true }),
};
