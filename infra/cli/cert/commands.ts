import { type Command, Option } from "commander";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import { brokerCommand, type Options, outOption, run } from "../commands.js";
import { openDeployment } from "../deployment.js";
import { KEY_TYPES } from "./csr.js";
import { type CertImportOptions, certImport } from "./import.js";
import { type CertRequestOptions, certRequest } from "./request.js";
import { certRollback } from "./rollback.js";
import { certStatus } from "./status.js";

const SUBJECT =
  '--country FR --state Île-de-France --locality Paris \\\n    --organization "Example Bank, S.A." --unit Cards --common-name "sandbox/YourIssuer"';

const FORCE = "make it live even if D1 refuses it now";

export function addCertCommands(cert: Command): void {
  brokerCommand(
    cert,
    "request",
    "make a TLS key in Secrets Manager, and print a certificate request (CSR) for Thales",
    `cert request ${SUBJECT} --out d1.csr`,
  )
    .option(
      "--country <C>",
      "two letters. Any of these six fields that you leave out is taken from the last request or the live certificate",
    )
    .option("--state <ST>", "state or province")
    .option("--locality <L>", "city")
    .option("--organization <O>", "organisation")
    .option("--unit <OU>", "organisational unit")
    .option("--common-name <CN>", "the common name that Thales gave you")
    .addOption(new Option("--key-type <type>", "the new key's type (default: p256)").choices(KEY_TYPES))
    .option("--replace-pending", "make a new key even if an earlier request is still with Thales")
    .addOption(outOption())
    .action((options: Options<CertRequestOptions>) =>
      run(options, async () => certRequest(await openDeployment(options), options)),
    );

  brokerCommand(cert, "import", "try a certificate with D1, and make it live", "cert import client.crt thales-ca.crt")
    .argument("<file...>", 'certificates, and optionally your own key or PKCS#12 file; "-" is standard input')
    .option("--passphrase-file <file>", "read the passphrase from a file (default: D1_PASSPHRASE, or a prompt)")
    .option("--server-ca <file>", "also trust this CA for the server, if you reach D1 through your own gateway")
    .option("--force", FORCE)
    // Declared only to be refused: as an unknown option, it would be echoed with its value.
    .addOption(new Option("--passphrase <text>").hideHelp())
    .action((files: string[], options: Options<CertImportOptions & { passphrase?: string }>) =>
      run(options, async () => {
        if (options.passphrase === undefined) return certImport(await openDeployment(options), files, options);
        throw invalidRequest(
          "A passphrase in an argument is visible to other users.",
          "Use --passphrase-file, D1_PASSPHRASE or the prompt.",
        );
      }),
    );

  brokerCommand(cert, "rollback", "try the previous certificate, and make it live again", "cert rollback")
    .option("--force", FORCE)
    .action((options: Options<{ force?: boolean }>) =>
      run(options, async () => certRollback(await openDeployment(options), options)),
    );

  brokerCommand(
    cert,
    "status",
    "show the live and previous certificates, and any request that is with Thales",
    "cert status",
  ).action((options: Options) => run(options, async () => certStatus(await openDeployment(options))));
}
