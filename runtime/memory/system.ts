/** The calls to Linux that Node lacks. The library that makes them is loaded only once some state has to spill. */
import { createRequire } from 'node:module';
import { getSystemErrorName } from 'node:util';

const [READ_AND_WRITE, SHARED, FAILED] = [3, 1, -1];
const [RESERVE, PUNCH_HOLE] = [0, 3];

/** Each throws an error with the system's `code`. */
export interface System {
  /** Gives the address. */
  map(file: number, offset: number, bytes: number): number;
  /** Only its reserved part may be touched, and it must be out of reach before it is unmapped. */
  view(address: number, bytes: number): ArrayBuffer;
  unmap(address: number, bytes: number): void;
  /** Takes room on disk now, so that no later write can fail for want of it. */
  reserve(file: number, offset: number, bytes: number): void;
  /** Gives the room back. */
  discard(file: number, offset: number, bytes: number): void;
}

export const CAN_SPILL = process.platform === 'linux' && process.arch.endsWith('64');

let loaded: System | undefined;

export function system(): System {
  loaded ??= load();
  return loaded;
}

function load(): System {
  const koffi: typeof import('koffi') = createRequire(import.meta.url)('koffi');
  const libc = koffi.load(null);
  const checked = (signature: string): ((...args: number[]) => number) => {
    const call = libc.func(signature);
    return (...args) => {
      for (;;) {
        const result = Number(call(...args));
        if (result !== FAILED) return result;
        const code = getSystemErrorName(-koffi.errno());
        if (code !== 'EINTR') throw Object.assign(new Error(code), { code });
      }
    };
  };
  const mmap = checked('intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)');
  const fallocate = checked('int fallocate(int, int, int64_t, int64_t)');
  return {
    map: (file, offset, bytes) => mmap(0, bytes, READ_AND_WRITE, SHARED, file, offset),
    view: (address, bytes) => koffi.view(BigInt(address), bytes),
    unmap: checked('int munmap(intptr_t, size_t)'),
    reserve: (file, offset, bytes) => void fallocate(file, RESERVE, offset, bytes),
    discard: (file, offset, bytes) => void fallocate(file, PUNCH_HOLE, offset, bytes),
  };
}
