// Adds flags to the Node.js processes that tests start. The emulator lets its own inherit no flag and no variable.
import { ChildProcess } from "node:child_process";

/** `flagsFor` gets the options of each Node.js process, with its `args` and `cwd`, just before it starts. */
export function addNodeFlags(flagsFor) {
  const { spawn } = ChildProcess.prototype;
  ChildProcess.prototype.spawn = function (options) {
    if (options.file !== process.execPath) return spawn.call(this, options);
    const [program, ...args] = options.args;
    return spawn.call(this, { ...options, args: [program, ...flagsFor(options), ...args] });
  };
  return () => {
    ChildProcess.prototype.spawn = spawn;
  };
}
