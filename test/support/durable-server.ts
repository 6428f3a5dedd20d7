import { rmSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { startWeir } from './server.js';
import { temporaryDirectory } from './tools.js';

/** A server that can be killed and started again on the same data. */
export async function durableServer(flags = []) {
  const directory = temporaryDirectory();
  const start = () => startWeir(['serve', '--data-dir', directory, '--checkpoint-interval', '100ms', ...flags]);
  const handle = { server: await start() };
  onTestFinished(() => handle.server.stop().then(() => rmSync(directory, { recursive: true })));
  const crash = async () => {
    await handle.server.stop('SIGKILL');
    handle.server = await start();
  };
  return Object.assign(handle, { crash });
}
