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
  async client() {
    const d1 = new (await import("../../dist/client/index.mjs")).D1Client();
    return async () => (await (await d1.fetch(path)).json()).state.length;
  },
};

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
console.log(JSON.stringify(outcomes));
process.exit();
