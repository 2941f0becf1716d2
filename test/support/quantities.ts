// How long and how often, for tests that move a clock or repeat a call.

/** In milliseconds. */
export const MINUTE = 60_000;

/** An array of `count` results of `make`, which gets each index. */
export function times(count, make) {
  return Array.from({ length: count }, (_, index) => make(index));
}
