/**
 * What a query keeps of the remarks on one source's records: the warnings, and the schemas that it has read by.
 *
 * A replay must read exactly the records that the first run did, whatever the registry says by then. So a record that
 * is set aside for lack of a schema is journalled, and so is the first use of each schema. If the registry later lacks
 * one of those, an earlier run may have read the record, and the query must wait.
 */
import { type Decision, earlierUnread } from '../checkpoint/decisions.js';
import type { Offsets } from '../connectors/reader.js';
import { firstOffsetOf, generationOf } from '../formats/generations.js';
import type { Remarks } from '../time/admission.js';

const MOST_WARNINGS = 100;

export interface SavedRemarks {
  readonly warnings: ReadonlyMap<string, string>;
  readonly schemas: ReadonlySet<number>;
}

export class RemarkLog {
  private readonly bySubject: Map<string, string>;
  private readonly schemas: Set<number>;
  private readonly unread: readonly Decision[];

  constructor(
    private readonly source: number,
    earlier: readonly Decision[],
    saved?: SavedRemarks,
  ) {
    const ids = earlier.flatMap((decision) => (decision.kind === 'schemas' ? decision.ids : []));
    this.bySubject = new Map(saved?.warnings);
    this.schemas = new Set([...(saved?.schemas ?? []), ...ids]);
    this.unread = earlier.filter(({ kind }) => kind === 'unread');
  }

  get warnings(): Iterable<string> {
    return this.bySubject.values();
  }

  warn(subject: string, warning: string): void {
    const { bySubject } = this;
    if (!bySubject.has(subject) && bySubject.size < MOST_WARNINGS) bySubject.set(subject, warning);
  }

  save(): SavedRemarks {
    return { warnings: this.bySubject, schemas: this.schemas };
  }

  /** The id of a schema without which the query may not go on to these offsets. */
  lostSchema(all: readonly Remarks[], offsets: Offsets): number | undefined {
    return all
      .flatMap((remarks) => [...this.newlyUnread(remarks, offsets).values()])
      .find((id) => this.schemas.has(id));
  }

  /** Gives what must be journalled of the records that led to these offsets. */
  take(all: readonly Remarks[], offsets: Offsets): Decision[] {
    const { source, schemas } = this;
    const decisions: Decision[] = [];
    for (const remarks of all) {
      for (const [subject, warning] of remarks.warnings ?? []) this.warn(subject, warning);
      const ids = [...(remarks.schemas ?? [])].filter((id) => !schemas.has(id));
      for (const id of ids) schemas.add(id);
      if (ids.length > 0) decisions.push({ kind: 'schemas', source, offsets, ids });
      const records = this.newlyUnread(remarks, offsets);
      if (records.size > 0) decisions.push({ kind: 'unread', source, offsets, partition: remarks.partition, records });
    }
    const now = all.find(({ arrivedAt }) => arrivedAt !== undefined)?.arrivedAt;
    return now === undefined ? decisions : [...decisions, { kind: 'arrived', source, offsets, now }];
  }

  private newlyUnread({ partition, unread }: Remarks, offsets: Offsets): Map<number, number> {
    if (!unread?.size) return new Map();
    const earlier = earlierUnread(this.unread, partition);
    const first = firstOffsetOf(generationOf(offsets.get(partition) ?? 0));
    const records = [...unread].map(([offset, id]) => [first + offset, id] as const);
    return new Map(records.filter(([offset]) => !earlier.has(offset)));
  }
}
