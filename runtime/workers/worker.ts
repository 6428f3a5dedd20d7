/** The program of a worker thread. */

import { MessageChannel, type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { loadUserModule } from '../expr/user-functions.js';
import { SpillFile } from '../spill/spill-file.js';
import { Mailer } from './mailer.js';
import { MAIN, type Message, type WorkerSettings } from './messages.js';
import { TaskHost } from './task-host.js';

export interface WorkerData {
  readonly worker: number;
  readonly settings: WorkerSettings;
  /** Shared with the main thread. */
  readonly running: Int32Array;
  /** A file that the main thread has opened, or else why it could not. */
  readonly spillTo?: number | Error;
}

/** Sent by the main thread, before any work that needs it, and again when that worker has been replaced. */
export interface Introduction {
  readonly peer: number;
  readonly port: MessagePort;
}

/** Tasks run for about this long before the thread turns to its messages and sockets. */
const SLICE_MILLIS = 2;

const { worker, settings, running, spillTo } = workerData as WorkerData;
const peers: MessagePort[] = [];
// Messages to itself take their turn behind the tasks, as those from others do.
const ownPorts = new MessageChannel();
const mailer = new Mailer(
  (address) => (address === MAIN ? parentPort : (peers[address] ?? ownPorts.port1)) as MessagePort,
);
const host = new TaskHost(
  worker,
  settings,
  await loadUserModule(settings.functionsPath),
  (to, message) => mailer.post(to, message),
  wake,
  running,
  spillTo === undefined ? undefined : new SpillFile(spillDescriptor),
);
let isScheduled = false;

function spillDescriptor(): number {
  if (typeof spillTo === 'number') return spillTo;
  throw spillTo;
}

function wake(): void {
  if (!isScheduled) setImmediate(runSlice);
  isScheduled = true;
}

function runSlice(): void {
  isScheduled = false;
  const deadline = performance.now() + SLICE_MILLIS;
  for (let ready = host.ready(); ready.length > 0; ready = host.ready()) {
    for (const task of ready) host.step(task);
    if (performance.now() < deadline) continue;
    wake();
    break;
  }
  mailer.flush();
}

function receive(parcel: Message[] | Introduction): void {
  if (Array.isArray(parcel)) for (const message of parcel) host.receive(message);
  else peers[parcel.peer] = parcel.port.on('message', receive);
  wake();
}

for (const port of [parentPort, ownPorts.port2]) port?.on('message', receive);
