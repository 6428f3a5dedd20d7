import type { Member } from '../graphs/member.js';
import type { QueryProfile } from './profile.js';

/** Profiles, by what a newcomer may have in common with them. */
export class ProfileIndex {
  readonly profiles = new Map<Member, QueryProfile>();
  private readonly byTrait = new Map<string, Set<QueryProfile>>();

  add(profile: QueryProfile): void {
    this.profiles.set(profile.member, profile);
    for (const trait of traitsOf(profile)) this.byTrait.set(trait, (this.byTrait.get(trait) ?? new Set()).add(profile));
  }

  delete(member: Member): void {
    const profile = this.profiles.get(member);
    if (!profile) return;
    this.profiles.delete(member);
    for (const trait of traitsOf(profile)) {
      const holders = this.byTrait.get(trait);
      if (holders?.delete(profile) && holders.size === 0) this.byTrait.delete(trait);
    }
  }

  equalTo({ key }: QueryProfile): Iterable<QueryProfile> {
    return this.byTrait.get(key) ?? [];
  }

  familyOf({ family }: QueryProfile): Iterable<QueryProfile> {
    return (family && this.byTrait.get(family.key)) ?? [];
  }

  /** Those that follow the same watermark, and have a step that it could be grafted on to. */
  *graftHostsFor({ stock, clock }: QueryProfile): Iterable<QueryProfile> {
    for (const step of stock) yield* this.byTrait.get(clock + step) ?? [];
  }
}

function traitsOf({ key, family, stock, clock }: QueryProfile): string[] {
  return [key, ...(family ? [family.key] : []), ...stock.map((step) => clock + step)];
}
