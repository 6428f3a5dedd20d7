export const SASL_MECHANISMS = ['plain', 'scram-sha-256', 'scram-sha-512'] as const;

export interface KafkaSettings {
  readonly brokers: readonly string[];
  /** In PEM. Without `ca`, the usual authorities are trusted. */
  readonly tls?: { readonly ca?: string; readonly cert?: string; readonly key?: string };
  readonly sasl?: {
    readonly mechanism: (typeof SASL_MECHANISMS)[number];
    readonly username: string;
    readonly password: string;
  };
  /** A URL, which may hold a user and a password. */
  readonly schemaRegistry?: string;
  /** Once a query is this many records behind a topic, other workers read it ahead. */
  readonly longBacklog?: number;
}
