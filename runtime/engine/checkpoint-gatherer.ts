import type { Block } from '../checkpoint/blocks.js';
import type { Chunks } from '../checkpoint/encoding.js';
import type { Parts } from '../checkpoint/snapshot.js';
import type { Position } from '../connectors/reader.js';
import type { MessageOf } from '../messages/messages.js';

export interface CheckpointListener {
  /** The decisions that have been given to `record` so far are part of this checkpoint. */
  cut(positions: readonly (Position | undefined)[]): void;
  /** Every row from before the cut has been given to `rows`. There are no parts if it was given up. */
  done(parts?: Parts, problem?: string, blocks?: readonly Block[]): void;
}

/** Collects the parts of one checkpoint at a time from a run's tasks, and keeps checkpoints and swaps apart. */
export class CheckpointGatherer {
  private saving?: {
    readonly listener: CheckpointListener;
    readonly parts: Map<string, Chunks>;
    readonly blocks: (readonly Block[])[];
    problem?: string;
    isSpoilt?: boolean;
  };
  /** While a swap is being made: whoever waits for the last checkpoint before it, and for the first one after. */
  private held?: { readonly onSaved: () => void; next?: CheckpointListener };

  /** `sendBarrier` gives false if the run cannot take a checkpoint now. */
  constructor(private readonly sendBarrier: () => boolean) {}

  take(listener: CheckpointListener): void {
    if (this.held) this.held.next = listener;
    else if (this.sendBarrier()) this.saving = { listener, parts: new Map(), blocks: [] };
    else listener.done();
  }

  /** A checkpoint has one part for each task, and one for the intake. */
  gather({ part, chunks, blocks = [], positions, problem }: MessageOf<'saved'>, tasks: number): void {
    const saving = this.saving as NonNullable<CheckpointGatherer['saving']>;
    if (positions) saving.listener.cut(positions);
    saving.parts.set(part, chunks);
    saving.blocks.push(blocks);
    saving.problem ??= problem;
    if (saving.parts.size <= tasks) return;
    if (saving.isSpoilt) this.giveUp();
    else this.end(saving.parts, saving.problem);
  }

  giveUp(): void {
    this.end();
  }

  /** Resolves once none is being taken. If it `spoils`, the one that is under way is of no use. */
  hold(spoils: boolean): Promise<void> {
    if (this.saving) this.saving.isSpoilt ||= spoils;
    return new Promise((onSaved) => {
      this.held = { onSaved };
      if (!this.saving) onSaved();
    });
  }

  release(): void {
    const next = this.held?.next;
    this.held = undefined;
    if (next) this.take(next);
  }

  private end(parts?: Parts, problem?: string): void {
    const { listener, blocks } = this.saving ?? {};
    this.saving = undefined;
    listener?.done(parts, problem, blocks?.flat());
    this.held?.onSaved();
  }
}
