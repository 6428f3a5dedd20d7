/** The program of a worker thread. */

import { deserialize, serialize } from 'node:v8';
import { MessageChannel, type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { loadUserModule } from '../expr/user-functions.js';
import { SpillFile } from '../memory/spill-file.js';
import { Mailer, type Port } from '../messages/mailer.js';
import { MAIN, type Message, type WorkerSettings } from '../messages/messages.js';
import { TaskHost } from './task-host.js';

export interface WorkerData {
  readonly worker: number;
  /** The address of its node's first worker. */
  readonly first: number;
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

/** A parcel for another node, which the main thread sends on. */
export interface Export {
  readonly to: number;
  readonly bytes: Uint8Array;
}

/** Tasks run for about this long before the thread turns to its messages and sockets. */
const SLICE_MILLIS = 2;

const { worker, first, settings, running, spillTo } = workerData as WorkerData;
const peers = new Map<number, MessagePort>();
// Messages to itself take their turn behind the tasks, as those from others do.
const ownPorts = new MessageChannel();
const mailer = new Mailer(portOf);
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

function portOf(address: number): Port {
  const main = parentPort as MessagePort;
  if (address === MAIN && first === 0) return main;
  if (address >= first && address < first + settings.workers) return peers.get(address) ?? ownPorts.port1;
  return { postMessage: (parcel) => main.postMessage({ to: address, bytes: serialize(parcel) } satisfies Export) };
}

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
  // Others may be waiting for this, and can work on it meanwhile.
  mailer.flush();
  const deadline = performance.now() + SLICE_MILLIS;
  for (let ready = host.ready(); ready.length > 0; ready = host.ready()) {
    for (const task of ready) host.step(task);
    if (performance.now() < deadline) continue;
    wake();
    break;
  }
  mailer.flush();
}

function receive(given: Message[] | Uint8Array | Introduction): void {
  const parcel: Message[] | Introduction = given instanceof Uint8Array ? deserialize(given) : given;
  if (Array.isArray(parcel)) for (const message of parcel) host.receive(message);
  else peers.set(parcel.peer, parcel.port.on('message', receive));
  wake();
}

for (const port of [parentPort, ownPorts.port2]) port?.on('message', receive);
