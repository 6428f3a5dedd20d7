/** Which task has a key. With one more task, each of the others gives up an equal share of its keys, and no other key moves. */

const BUCKET_BITS = 12;

const tables: Uint8Array[] = [new Uint8Array(2 ** BUCKET_BITS)];

/** By the high bits, because each task's own hash tables use the low ones. */
export function bucketOf(hash: number): number {
  return hash >>> (32 - BUCKET_BITS);
}

/** The task of each bucket. */
export function ownersAmong(tasks: number): Uint8Array {
  while (tables.length < tasks) {
    const newcomer = tables.length;
    const owners = tables[newcomer - 1].slice();
    const shares = Array.from({ length: newcomer }, (): number[] => []);
    for (const [bucket, owner] of owners.entries()) shares[owner].push(bucket);
    for (let taken = Math.floor(owners.length / (newcomer + 1)); taken > 0; taken--)
      owners[shares.reduce((most, share) => (share.length > most.length ? share : most)).pop() as number] = newcomer;
    tables.push(owners);
  }
  return tables[tasks - 1];
}
