/** The catalog as it is stored: the SQL that made each object, which is read again at every start. */

import { z } from 'zod';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Shape } from './versions.js';

/** `earlier` has the versions before the one that its SQL declares. */
const common = { sequence: z.number(), sql: z.string(), earlier: z.array(z.custom<Shape>()).readonly().optional() };

/** What the rows of a result are like. `keys` say which column is which, for each that its log has. */
export interface Form extends Pick<PhysicalPlan, 'kind' | 'columns' | 'unshown' | 'keepsUnshown' | 'orderBy'> {
  readonly keys: readonly string[];
}

/** The form that a result had before a replacement changed that. */
export interface Era {
  readonly until: number;
  readonly form: Form;
}

const replaced = z.object({
  /** The id under which its plan and its own graph are stored. */
  home: z.string(),
  /** The instant from which its result is that of this SQL, unless it had published nothing. */
  at: z.number().optional(),
  eras: z.array(z.custom<Era>()).readonly(),
  /** What its sources no longer had, if that was accepted, and the last instant at which that shows, if there is one. */
  lacks: z.object({ what: z.string(), until: z.number().optional() }).optional(),
});

const inferredColumn = z.object({ name: z.string(), type: z.string() });

const columnOverride = z.object({
  distinct: z.number().optional(),
  frequent: z
    .array(z.tuple([z.union([z.number(), z.string(), z.null()]), z.number()]).readonly())
    .readonly()
    .optional(),
  histogram: z.array(z.number()).readonly().optional(),
});

const overrides = z.object({
  rate: z.number().optional(),
  rows: z.number().optional(),
  columns: z.record(z.string(), columnOverride.optional()).optional(),
});

export const definitionSchema = z.discriminatedUnion('kind', [
  /** `path` is where the file was found, since the SQL may name it relative to a script. */
  z.object({
    kind: z.literal('source'),
    ...common,
    /** For a start at which its SQL cannot be read. */
    name: z.string().optional(),
    path: z.string().optional(),
    inferred: z.array(inferredColumn).readonly().optional(),
    overrides: overrides.optional(),
    /** It was created before format 6. See FormatOptions. */
    keepsEncoding: z.literal(true).optional(),
    /** The SQL whose options are in force, until its queries have gone over to the new ones. */
    former: z.string().optional(),
  }),
  z.object({
    kind: z.literal('query'),
    ...common,
    id: z.string(),
    name: z.string().optional(),
    /** The names that its own text reads, for a start at which it cannot be planned. */
    uses: z.array(z.string()).readonly().optional(),
    /** Its first instant, if the named queries that it reads had lost what came before. */
    since: z.number().optional(),
    /** By the wall clock. */
    createdAt: z.number().optional(),
    /** It was created before format 6, so its plan has the text of the named queries that it reads, and only the columns that it shows. */
    standsAlone: z.literal(true).optional(),
    replaced: replaced.optional(),
    paused: z.literal(true).optional(),
    /** A transaction has created it, and it has yet to be planned and started. */
    isPending: z.literal(true).optional(),
    /** It is dropped once nobody subscribes to it. */
    temporary: z.boolean().optional(),
    /** Where a sink's file is. */
    path: z.string().optional(),
    settings: z.record(z.string(), z.union([z.string(), z.number()])),
    /** How often it has been asked to be planned anew. */
    revision: z.number().optional(),
    /** Each has its columns by their positions. */
    indexes: z.array(z.object({ name: z.string(), columns: z.array(z.number()) })).optional(),
  }),
]);

export type Definition = z.infer<typeof definitionSchema>;
export type QueryDefinition = Extract<Definition, { kind: 'query' }>;
export type SourceDefinition = Extract<Definition, { kind: 'source' }>;
export type InferredColumn = z.infer<typeof inferredColumn>;
