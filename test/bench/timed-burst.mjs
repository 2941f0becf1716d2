/** Starts 1,000 calls at once, and gives the last reply with the time by which 99% had been read. */
export async function timedBurst(call) {
  const startMs = performance.now();
  const endsMs = [];
  const replies = await Promise.all(
    Array.from({ length: 1000 }, () => call().finally(() => endsMs.push(performance.now() - startMs))),
  );
  if (replies.some(({ state }) => state !== "ACTIVE")) throw new Error("A call did not get the card.");
  return { ...replies.at(-1), p99Ms: endsMs[989] };
}
