/** What decoding some of a topic's records showed, apart from their rows. */
export interface Findings {
  /** By subject, so that a column's many bad values give one warning. */
  readonly warnings: Map<string, string>;
  /** The ids of the registry's schemas that were used. */
  readonly schemas: Set<number>;
  /** For each offset that was set aside because the registry lacks a schema, the id of that. */
  readonly unread: Map<number, number>;
}

export function noFindings(): Findings {
  return { warnings: new Map(), schemas: new Set(), unread: new Map() };
}

/** Takes the first warning on each subject. */
export type Warn = (subject: string, warning: string) => void;

export function missingSchemaMessage(id: number): string {
  return `its schema, ${id}, cannot be used: the registry does not have it`;
}
