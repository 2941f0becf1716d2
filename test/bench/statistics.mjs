function quantile(samples, share) {
  const sorted = samples.toSorted((a, b) => a - b);
  const at = (sorted.length - 1) * share;
  return sorted[Math.floor(at)] + (sorted[Math.ceil(at)] - sorted[Math.floor(at)]) * (at % 1);
}

export const median = (samples) => quantile(samples, 0.5);

/** A smoke run sets BENCH_ROUNDS to a small number. */
const MAX_ROUNDS = Number(process.env.BENCH_ROUNDS || Number.POSITIVE_INFINITY);

/** Runs each contender once a round, starting with another one each time, and gives each one's results. */
export async function interleave(rounds, contenders, beforeRound = async () => {}) {
  const names = Object.keys(contenders);
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < Math.min(rounds, MAX_ROUNDS); round++) {
    await beforeRound();
    for (const index of names.keys()) {
      const name = names[(round + index) % names.length];
      results[name].push(await contenders[name]());
    }
  }
  return results;
}

/** Prints each contender's median, its quartiles, its ratio to each reference, and a note on its results. */
export function report(title, results, references, pick = (value) => value, note = () => "") {
  const digits = (value) => Number(value.toPrecision(3));
  console.log(`\n${title}`);
  for (const [name, values] of Object.entries(results)) {
    const samples = values.map(pick);
    const spread = `(${digits(quantile(samples, 0.25))} to ${digits(quantile(samples, 0.75))})`;
    const ratios = [references].flat().map((reference) => {
      const ratio = median(samples) / median(results[reference].map(pick));
      return `${ratio.toFixed(3)} x ${reference}`;
    });
    const figures = `${String(digits(median(samples))).padStart(8)}  ${spread.padEnd(22)}${ratios.join(", ")}`;
    console.log(`  ${name.padEnd(32)}${figures}  ${note(values)}`.trimEnd());
  }
}

/** A contender that gives the mean time of a batch of calls, in microseconds. */
export const batch = (calls, call) => async () => {
  const startMs = performance.now();
  for (let done = 0; done < calls; done++) await call();
  return ((performance.now() - startMs) / calls) * 1000;
};

export async function compare(title, reference, contenders) {
  await interleave(5, contenders);
  report(title, await interleave(31, contenders), reference);
}
