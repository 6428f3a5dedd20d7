import { mkdirSync, readdirSync } from 'node:fs';
import { type FileHandle, open, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { Files } from './store.js';

const MOST_PER_CALL = 2 ** 30;

export async function withFile<Result>(
  path: string,
  flags: string | number,
  work: (file: FileHandle) => Promise<Result>,
): Promise<Result> {
  const file = await open(path, flags);
  return work(file).finally(() => file.close());
}

/** A new file survives a power cut only once its directory is on disk too. Windows has no such call, and no need. */
export async function syncDirectory(directory: string): Promise<void> {
  if (process.platform !== 'win32') await withFile(directory, 'r', (handle) => handle.sync());
}

/** One call may move less than it was asked to. */
export async function writeWhole(file: FileHandle, bytes: Uint8Array, position: number): Promise<void> {
  for (let at = 0; at < bytes.length; )
    at += (await file.write(bytes, at, Math.min(bytes.length - at, MOST_PER_CALL), position + at)).bytesWritten;
}

export class DiskFiles implements Files {
  private readonly changing = new Set<Promise<void>>();
  /** While a snapshot is open, those that are to be removed once it is not. */
  private doomed?: Set<string>;
  private pins = 0;
  private isClosed = false;

  constructor(readonly directory: string) {
    mkdirSync(directory, { recursive: true });
  }

  names(): string[] {
    return readdirSync(this.directory).filter((name) => !this.doomed?.has(name));
  }

  write(name: string, chunks: readonly ArrayBuffer[]): Promise<void> {
    this.doomed?.delete(name);
    return this.change(async () => {
      await withFile(join(this.directory, name), 'w', async (file) => {
        let position = 0;
        for (const chunk of chunks) {
          await writeWhole(file, new Uint8Array(chunk), position);
          position += chunk.byteLength;
        }
        await file.datasync();
      });
      await syncDirectory(this.directory);
    });
  }

  read(name: string, lengths: readonly number[]): Promise<ArrayBuffer[]> {
    return withFile(join(this.directory, name), 'r', async (file) => {
      const [{ size }, expected] = [await file.stat(), lengths.reduce((sum, length) => sum + length, 0)];
      if (size !== expected) throw new Error(`it has ${size} bytes instead of ${expected}`);
      const chunks = lengths.map((length) => new Uint8Array(length));
      for (const chunk of chunks)
        for (let at = 0; at < chunk.length; at += MOST_PER_CALL)
          await file.read(chunk, at, Math.min(chunk.length - at, MOST_PER_CALL));
      return chunks.map(({ buffer }) => buffer);
    });
  }

  rename(name: string, to: string): Promise<void> {
    return this.change(() => rename(join(this.directory, name), join(this.directory, to)));
  }

  async remove(name: string): Promise<void> {
    if (!this.doomed?.add(name)) await this.change(() => rm(join(this.directory, name), { force: true }));
  }

  /** No file is removed until what it gives has been called. Those that a crash leaves meanwhile go at the next start. */
  pin(): () => void {
    [this.pins, this.doomed] = [this.pins + 1, this.doomed ?? new Set()];
    return () => {
      const { doomed = [] } = this;
      if (--this.pins > 0) return;
      this.doomed = undefined;
      for (const name of doomed) this.remove(name).catch(() => undefined);
    };
  }

  /** Once it resolves, another server may have the directory. */
  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.allSettled(this.changing);
  }

  private async change(work: () => Promise<void>): Promise<void> {
    if (this.isClosed) throw new Error('the server has shut down');
    const working = work();
    this.changing.add(working);
    await working.finally(() => this.changing.delete(working));
  }
}
