import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Batch } from '../../runtime/batch/batch.js';
import type { Printer } from '../results/printers.js';
import { syncDirectory, writeWhole } from '../storage/disk-files.js';
import type { Key, Store } from '../storage/store.js';
import type { Destination, Reach } from './destination.js';

const ROWS_PER_WRITE = 5000;

interface Committed extends Reach {
  readonly length: number;
}

/** A write counts once the file's new length is in the store. Whatever follows that length is cut off on opening. */
export class FileDestination implements Destination {
  private opened?: { readonly file: FileHandle; length: number };

  constructor(
    private readonly path: string,
    private readonly printerFor: (hasHeader: boolean) => Printer,
    private readonly store: Store,
    private readonly key: Key,
  ) {}

  open(): Promise<Reach> {
    return this.explained(async () => {
      const { length = 0, through = -Infinity, digest } = (this.store.get(this.key) ?? {}) as Partial<Committed>;
      const file = await open(this.path, constants.O_WRONLY | constants.O_CREAT | constants.O_NOFOLLOW);
      this.opened = { file, length };
      // If someone has moved the file away or emptied it, what follows goes into what is there now.
      this.opened.length = Math.min(length, (await file.stat()).size);
      await file.truncate(this.opened.length);
      await syncDirectory(dirname(this.path));
      return { through, digest };
    });
  }

  write(batches: Iterable<Batch>, digest?: number): Promise<void> {
    return this.explained(async () => {
      const opened = this.opened as NonNullable<FileDestination['opened']>;
      let length = Math.min(opened.length, (await opened.file.stat()).size);
      const printer = this.printerFor(length === 0);
      let through: number | undefined;
      for (const batch of batches) {
        through = batch.lastStart;
        for (const chunk of batch.chunks(ROWS_PER_WRITE)) {
          const bytes = Buffer.from(printer.print(chunk));
          await writeWhole(opened.file, bytes, length);
          length += bytes.length;
        }
      }
      if (through === undefined) return;
      await opened.file.datasync();
      const committed: Committed = { length, through, digest };
      await this.store.write({ put: [[this.key, committed]] });
      opened.length = length;
    });
  }

  async close(): Promise<void> {
    await this.opened?.file.close().catch(() => undefined);
    this.opened = undefined;
  }

  private explained<Result>(work: () => Promise<Result>): Promise<Result> {
    return work().catch((error: Error) => {
      throw new Error(`The sink cannot write its file: ${error.message}`);
    });
  }
}
