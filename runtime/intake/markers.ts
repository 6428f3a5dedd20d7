import { Batch, filled } from '../batch/batch.js';
import type { Task } from '../tasks/task.js';

export interface Mark {
  readonly kinds: readonly string[];
  readonly time: number;
  isGiven: boolean;
}

/** The rows that tell operators when a query's time begins and ends. Like any row, each waits until its time has come. */
export class Markers {
  constructor(readonly marks: Mark[]) {}

  add(kinds: Mark['kinds'], time: number): void {
    this.marks.push({ kinds, time, isGiven: false });
  }

  release(through: number, tasks: readonly Task[]): void {
    for (const mark of this.marks) {
      if (mark.isGiven || mark.time > through) continue;
      mark.isGiven = true;
      give(mark.kinds, mark.time, tasks);
    }
  }

  /** To a plan that starts afresh, and has its input from `time` on. */
  repeat(time: number, tasks: readonly Task[]): void {
    for (const mark of this.marks) if (mark.isGiven) give(mark.kinds, Math.max(mark.time, time - 1), tasks);
  }
}

function give(kinds: Mark['kinds'], time: number, tasks: readonly Task[]): void {
  for (const { component, inbox } of tasks)
    if (component.feed?.kind === 'marker' && kinds.includes(component.feed.from))
      inbox.add(0, new Batch(1, filled(1, time), 'never', 'once', []));
}
