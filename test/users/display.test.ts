import { expect, test } from 'vitest';
import { whyEmpty } from '../../server/client/display.js';

const halfRead = { name: 'trips', rows: 10, setAside: 0, share: 0.5 };
const silent = { name: 'fares', rows: 0, setAside: 0 };
const running = { status: 'running', kind: 'relation', setAside: 0, missedWindow: 0 };

test('an empty result is put down to a file that is still being read', () => {
  expect(whyEmpty({ ...running, inputs: [halfRead], waitingFor: [] })).toEqual([
    'It is still reading trips, and has no result yet.',
  ]);
});

test('a silent stream that holds a file back is named as the cause', () => {
  expect(whyEmpty({ ...running, inputs: [halfRead, silent], waitingFor: ['fares'] })).toEqual([
    'It is waiting for more from fares.',
    'trips has given 10 rows.',
    'fares has no rows yet.',
  ]);
});
