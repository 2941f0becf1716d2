// Makes a number of calls at once by one of several ways, and prints how often each outcome came.
const { env } = process;
const [way, count] = process.argv.slice(2);
const path = "/banking/v1/issuers/DemoBank01/cards/card-1";

const WAYS = {
  async undici() {
    const { Agent, request } = await import("undici");
    const dispatcher = new Agent({ connect: JSON.parse(env.IDENTITY), connections: 128 });
    return async () => (await request(env.D1_BASE_URL + path, { dispatcher })).body.dump();
  },
  async "short path"() {
    const { D1Client } = await import("../../dist/client/index.mjs");
    const d1 = new D1Client();
    let calls = 0;
    // Each call states another minimum, as one does that goes by its remaining time.
    return () => d1.getToken({ minValiditySeconds: 60 + calls++ / 10 });
  },
  async client() {
    const d1 = new (await import("../../dist/client/index.mjs")).D1Client();
    const { signal } = new AbortController();
    return async () => (await (await d1.fetch(path, { signal })).json()).state.length;
  },
};

process.on("warning", ({ name }) => record(name));
const call = await WAYS[way]();
const outcomes = {};
const record = (name) => {
  outcomes[name] = (outcomes[name] ?? 0) + 1;
};
const once = () =>
  call().then(
    () => record("answered"),
    (error) => record(error.upstreamError ?? error.code ?? error.name),
  );
await Promise.all(Array.from({ length: Number(count) }, once));
await new Promise(setImmediate);
console.log(JSON.stringify(outcomes));
process.exit();
