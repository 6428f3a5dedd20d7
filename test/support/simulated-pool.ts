/** The real tasks on one thread, under a seeded scheduler that shuffles the workers' messages and the tasks' steps. */
import { openNameless, SpillFile } from '../../runtime/memory/spill-file.js';
import { MAIN } from '../../runtime/messages/messages.js';
import { TaskHost } from '../../runtime/workers/task-host.js';
import { seededRandom } from './random.js';

export function simulatedPool({
  seed = 1,
  functions = new Map(),
  onTurn = () => {},
  ownSettings = (_worker) => ({}),
} = {}) {
  return (settings, listener) => {
    const random = seededRandom(seed);
    const links = new Map();
    let isScheduled = false;
    let isClosed = false;

    const wake = () => {
      if (!isScheduled) setImmediate(work);
      isScheduled = true;
    };
    const post = (from, to, message) => {
      const name = `${from}>${to}`;
      if (!links.has(name)) links.set(name, { to, queue: [] });
      links.get(name).queue.push(message);
      wake();
    };
    const spillFile = settings.spill && new SpillFile(() => openNameless(settings.spill.directory));
    const hosts = Array.from(
      { length: settings.workers },
      (_, worker) =>
        new TaskHost(
          worker,
          { ...settings, ...ownSettings(worker) },
          functions,
          (to, message) => post(worker, to, message),
          wake,
          undefined,
          spillFile,
        ),
    );

    function work() {
      isScheduled = false;
      for (let turns = 1 + random(200); turns > 0 && !isClosed; ) {
        const deliveries = [...links.values()]
          .filter(({ queue }) => queue.length > 0)
          .map(({ to, queue }) => () => {
            for (const message of queue.splice(0, 1 + random(queue.length)))
              (to === MAIN ? listener : hosts[to]).receive(message);
          });
        const steps = hosts.flatMap((host) =>
          host.ready().map((ready) => () => ready.task.isReady && host.step(ready)),
        );
        const moves = [...deliveries, ...steps];
        if (moves.length === 0) return;
        // Listing the moves takes longer than making one, so up to half are made from each list.
        for (let made = 1 + random(Math.ceil(moves.length / 2)); made > 0; made--, turns--) {
          moves.splice(random(moves.length), 1)[0]();
          onTurn();
        }
      }
      if (!isClosed) wake();
    }

    return {
      roster: [...hosts.keys()],
      post: (worker, message) => post(MAIN, worker, message),
      close: async () => {
        isClosed = true;
        spillFile?.close();
      },
    };
  };
}
