const LONGEST_COMPARED = 64;
const MOST_LISTED = 12;

/** The candidate that `typed` is most likely a misspelling of. */
export function closest(typed: string, candidates: Iterable<string>): string | undefined {
  if (typed.length > LONGEST_COMPARED) return undefined;
  let best: string | undefined;
  let bestDistance = Math.max(1, Math.floor(typed.length / 3)) + 1;
  for (const candidate of candidates) {
    const distance = editDistance(typed.toLowerCase(), candidate.toLowerCase());
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best;
}

/** A hint for an unknown name: the likely one, or else what there is to choose from. */
export function suggest(typed: string, candidates: readonly string[], otherwise?: string): string {
  const match = closest(typed, candidates);
  if (match !== undefined) return `Did you mean "${match}"?`;
  if (otherwise !== undefined) return otherwise;
  if (candidates.length === 0) return 'There are none to choose from here.';
  const listed = [...new Set(candidates)];
  return `Choose from: ${listed.slice(0, MOST_LISTED).join(', ')}${listed.length > MOST_LISTED ? ', …' : '.'}`;
}

/** Insertions, deletions, substitutions and swaps of neighbours each cost one. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(rows[i - 1][j] + 1, row[j - 1] + 1, rows[i - 1][j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1));
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      if (swapped) row[j] = Math.min(row[j], rows[i - 2][j - 2] + 1);
    }
    rows.push(row);
  }
  return rows[a.length][b.length];
}
