/** Where state spills, and how much, unless the operator says. */
import { mkdirSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { resolve } from 'node:path';
import { CAN_SPILL } from '../../runtime/memory/system.js';
import type { WorkerSettings } from '../../runtime/messages/messages.js';
import { WeirError } from '../weir-error.js';

/** Checkpoints need room for two more copies, and for a third while one is being replaced. */
const SHARE_OF_FREE = 0.25;
const TMPFS = 0x01021994;

interface Wishes {
  readonly spillDir?: string;
  readonly spillLimit?: number;
  readonly dataDir?: string;
}

export function spillSettings({ spillDir, spillLimit, dataDir }: Wishes): WorkerSettings['spill'] {
  if (spillLimit === 0) return undefined;
  try {
    if (!CAN_SPILL) throw new Error('that needs 64-bit Linux');
    const directory = resolve(spillDir ?? dataDir ?? temporaryDirectory());
    mkdirSync(directory, { recursive: true });
    const { bavail, bsize } = statfsSync(directory);
    return { directory, limit: spillLimit ?? SHARE_OF_FREE * bavail * bsize };
  } catch (error) {
    if (spillDir === undefined && spillLimit === undefined) return undefined;
    const message = `State cannot spill to ${spillDir ?? 'disk'}: ${(error as Error).message}.`;
    throw new WeirError(400, 'invalid_option', message, 'Choose another --spill-dir, or give --spill-limit 0.');
  }
}

/** On many systems /tmp is itself in memory. */
function temporaryDirectory(): string {
  return statfsSync(tmpdir()).type === TMPFS ? '/var/tmp' : tmpdir();
}
