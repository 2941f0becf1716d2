// Runs OpenSSL, so that keys and certificates are made and checked by code other than the package's.
import { execFileSync } from "node:child_process";

/** Runs the openssl command in a folder, as an independent maker and checker of files. */
export function openssl(folder, command, ...more) {
  return execFileSync("openssl", [...command.split(" "), ...more], { cwd: folder, stdio: "pipe" });
}
