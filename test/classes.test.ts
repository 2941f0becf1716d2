import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished, test, vi } from "vitest";
import { D1CardCipher } from "../lambda/card-data/index.js";
import { D1Client } from "../lambda/client/index.js";
import { D1LoginTokens } from "../lambda/login-token/index.js";
import { startStack } from "./support/stack.js";

test("every method of the three classes works without `this`", async () => {
  const { emulator } = await startStack({ cardData: true, loginTokens: true });
  const { fetch, getToken, warmUp, close } = new D1Client(emulator.clientOptions);
  const { encrypt, decrypt } = new D1CardCipher(emulator.cipherOptions);
  const { mint } = new D1LoginTokens(emulator.loginOptions);
  const path = `/banking/v2/issuers/${emulator.issuerId}/cards/card-1`;

  expect(await warmUp()).toBe(true);
  expect((await getToken()).tokenType).toBe("Bearer");
  const card = { pan: "5555555555554444", exp: "0931" };
  await fetch(path, { method: "PUT", body: JSON.stringify({ encryptedData: await encrypt(card) }) });
  expect(await decrypt((await (await fetch(`${path}/credentials`)).json()).encryptedData)).toMatchObject(card);
  expect((await emulator.verifyLoginToken((await mint({ consumerId: "c1" })).token)).sub).toBe("c1");
  close();
});

test("a subclass's override, and a spy that is put on the prototype later, are still called", async () => {
  class Own extends D1CardCipher {
    encrypt = async () => "field";
    async decrypt() {
      return "method";
    }
  }
  const own = new Own();
  const plain = new D1CardCipher();
  const spy = vi.spyOn(D1CardCipher.prototype, "decrypt").mockResolvedValue("spy");
  onTestFinished(() => spy.mockRestore());
  expect(await own.encrypt()).toBe("field");
  expect(await own.decrypt()).toBe("method");
  expect(await plain.decrypt("")).toBe("spy");
  expect(plain.decrypt).toHaveBeenCalledOnce();
});

test("writing a metric to a closed standard output does not end the process", async () => {
  const { emulator, cardPath } = await startStack();
  const script = `
    import { D1Client } from "./dist/client/index.mjs";
    const d1 = new D1Client({ metrics: true });
    for (let call = 0; call < 15; call++) process.stderr.write((await d1.fetch("${cardPath}")).status + " ");
    d1.close();`;
  const child = spawn(process.execPath, ["--input-type=module", "--eval", script], { env: emulator.env });
  child.stdout.destroy();
  const [said, [code]] = await Promise.all([child.stderr.toArray(), once(child, "exit")]);
  expect(said.join("")).toEqual("200 ".repeat(15));
  expect(code).toBe(0);
});
