// Functions of your own: weir run script.sql --functions examples/functions.js

/** A scalar function is not called with NULL: its result is then NULL. */
export const dolToEuro = {
  args: ['DOUBLE'],
  returns: 'DOUBLE',
  compute: (dollars) => Math.round(dollars * 90.8) / 100,
};

export const count_char = {
  args: ['TEXT', 'TEXT'],
  returns: 'BIGINT',
  compute(text, character) {
    let count = 0;
    for (let at = text.indexOf(character); at >= 0 && character !== ''; at = text.indexOf(character, at + 1)) count++;
    return count;
  },
};

/** An aggregate. With `remove`, it can be used in a sliding window. */
export const sum_of_squares = {
  args: ['INT'],
  returns: 'BIGINT',
  start: () => 0n,
  add: (sum, value) => sum + BigInt(value) ** 2n,
  remove: (sum, value) => sum - BigInt(value) ** 2n,
  result: (sum) => sum,
};

/** Without `remove`, it serves where no row ever leaves: in a TUMBLE, or over all history. */
export const flags_seen = {
  args: ['INT'],
  returns: 'INT',
  start: () => 0,
  add: (seen, flags) => seen | flags,
  result: (seen) => seen,
};
