// Runs a pod's containers as local processes, in the order that the kubelet starts and stops them. Nothing is isolated.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { temporaryFolder } from "../../support/stack.js";

/** As the kubelet does, it writes a new folder and then swaps one link. */
function writeSecret(volume, { data }) {
  const version = mkdtempSync(join(volume, "..version"));
  for (const [key, value] of Object.entries(data)) writeFileSync(join(version, key), Buffer.from(`${value}`, "base64"));
  symlinkSync(version, join(volume, "..next"));
  renameSync(join(volume, "..next"), join(volume, "..data"));
}

/**
 * `find(kind, name)` gives a resource of the cluster. `images` has each container's entry point, and the local folders for
 * its paths. `inject` gives what EKS's webhook would add to a container.
 */
export async function startPod({ spec }, { find, images, inject }) {
  const volumes = spec.volumes.map(({ name, secret }) => ({ name, folder: temporaryFolder(), ...secret }));
  const syncVolumes = () => volumes.map(({ folder, secretName }) => writeSecret(folder, find("Secret", secretName)));
  syncVolumes();

  function exec(container, command, options = {}) {
    const mounts = container.volumeMounts.map(({ name, mountPath }) => [
      mountPath,
      join(volumes.find((volume) => volume.name === name).folder, "..data"),
    ]);
    const paths = [...mounts, ...Object.entries(images[container.name].folders ?? {})];
    const local = (text) => paths.reduce((path, [from, to]) => path.replace(new RegExp(`^${from}(?=/)`), to), text);
    const env = Object.assign(
      inject(container),
      ...(container.envFrom ?? []).map(({ configMapRef }) => find("ConfigMap", configMapRef.name).data),
      ...container.env.map(({ name, value }) => ({ [name]: local(value) })),
    );
    const [file, ...args] = command.map(local);
    const child = spawn(file === "node" ? process.execPath : file, args, { env, ...options });
    onTestFinished(() => void child.kill("SIGKILL"));
    const running = { container, child, output: "", exited: once(child, "close").then(([code]) => code) };
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (chunk) => {
        running.output += chunk;
      });
    }
    return running;
  }

  const start = (container) => exec(container, container.command ?? images[container.name].entryPoint);
  const probe = async (container, { exec: { command }, timeoutSeconds }) =>
    (await exec(container, command, { timeout: timeoutSeconds * 1000 }).exited) === 0;

  const sidecars = [];
  for (const container of spec.initContainers) {
    if (container.restartPolicy !== "Always") throw new Error(`The pod waits for ${container.name} to exit.`);
    sidecars.push(start(container));
    const { startupProbe } = container;
    for (let failures = 1; startupProbe && !(await probe(container, startupProbe)); failures++) {
      if (failures === startupProbe.failureThreshold) throw new Error(sidecars.at(-1).output);
      await delay(startupProbe.periodSeconds * 1000);
    }
  }
  const ordinary = spec.containers.map(start);
  const all = [...sidecars, ...ordinary];

  async function terminate({ container, child, exited }) {
    await delay((container.lifecycle?.preStop.sleep.seconds ?? 0) * 1000);
    child.kill("SIGTERM");
    await exited;
  }

  return {
    containers: Object.fromEntries(all.map((running) => [running.container.name, running])),
    probe,
    syncVolumes,
    /** Ordinary containers are stopped together, and then the sidecars in reverse. It gives the exit codes. */
    async delete() {
      const killAll = () => all.map(({ child }) => child.kill("SIGKILL"));
      const timer = setTimeout(killAll, spec.terminationGracePeriodSeconds * 1000);
      await Promise.all(ordinary.map(terminate));
      for (const sidecar of sidecars.toReversed()) await terminate(sidecar);
      clearTimeout(timer);
      return Promise.all(all.map(({ exited }) => exited));
    },
  };
}
