// Ways for a test with real sockets to decide what happens when, so that the machine's speed does not.
import { onTestFinished, vi } from "vitest";
import { systemClock } from "../../lambda/core/async/clock.js";
import { VirtualClock } from "./virtual-clock.js";

/** For a poll that waits for the code to close a connection. It ends before an idle timeout could do that instead. */
export const BEFORE_IDLE_TIMEOUT = { timeout: 3000 };

function replace(method, implementation) {
  const spy = vi.spyOn(systemClock, method).mockImplementation(implementation);
  onTestFinished(() => spy.mockRestore());
}

/**
 * Puts the package's code in this process on a virtual clock for one test, so that no deadline, back-off or hedge comes
 * until the test advances it. Create clients afterwards, with `now: clock.now` in place of the emulator's.
 */
export function useVirtualClock() {
  const clock = new VirtualClock();
  replace("now", clock.now);
  replace("after", clock.after);
  return clock;
}

/** For a test that counts connections or requests: the hedge with this delay never starts. Other timers stay real. */
export function suppressHedge(hedgeDelayMs) {
  const { after } = systemClock;
  replace("after", (delayMs, callback) => (delayMs === hedgeDelayMs ? () => {} : after(delayMs, callback)));
}

/** Keeps a server's next `count` requests waiting in `held`, until `release` lets it answer them and all later ones. */
export function holdRequests(server, count = Number.POSITIVE_INFINITY) {
  const [answer] = server.listeners("request");
  const held = [];
  let isReleased = false;
  server.off("request", answer).on("request", (request, response) => {
    if (isReleased || held.length >= count) answer(request, response);
    else held.push({ request, response });
  });
  function release() {
    isReleased = true;
    for (const { request, response } of held) answer(request, response);
  }
  return { held, release };
}
