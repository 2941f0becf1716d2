import { Command, Option } from "commander";
import { asBrokerError } from "../../lambda/core/errors.js";
import { invalidRequest } from "../../lambda/core/protocol.js";
import { startServices } from "../emulator/services.js";
import { type CertImportOptions, certImport } from "./cert-import.js";
import { type CertRequestOptions, certRequest } from "./cert-request.js";
import { certRollback } from "./cert-rollback.js";
import { KEY_TYPES } from "./csr.js";
import { demo } from "./demo.js";
import { type DeploymentOptions, openDeployment } from "./deployment.js";
import { emulate } from "./emulate.js";
import { doctor, token } from "./invoke-commands.js";
import { type PublicKeyOptions, publicKey } from "./public-key.js";
import { errorReport, printReport, type Report } from "./report.js";

type Options<T = unknown> = T & DeploymentOptions & { readonly json?: boolean };

async function run(
  { json = false }: { readonly json?: boolean },
  work: () => Promise<Report | undefined>,
): Promise<void> {
  const report = await work().catch((error: unknown) => errorReport(asBrokerError(error, "request")));
  if (report) printReport(report, json);
}

function command(parent: Command, name: string, description: string, example: string): Command {
  return parent
    .command(name)
    .description(description)
    .option("--json", "print the result, or the error, as JSON")
    .addHelpText("after", `\nExample:\n  d1-token-broker ${example}`);
}

function brokerCommand(parent: Command, name: string, description: string, example: string): Command {
  return command(parent, name, description, example)
    .requiredOption("--function <name>", "the broker function's name or ARN")
    .option("--region <region>", "the AWS region (default: the ARN's, AWS_REGION, or the profile's)")
    .option("--profile <name>", "the AWS profile (default: AWS_PROFILE)");
}

function addCertCommands(cert: Command): void {
  const subject =
    '--country FR --state Île-de-France --locality Paris \\\n    --organization "Example Bank, S.A." --unit Cards --common-name "$CN"';
  brokerCommand(
    cert,
    "request",
    "make a TLS key in Secrets Manager and print its CSR",
    `cert request --function "$BROKER" ${subject} > d1.csr`,
  )
    .option("--country <C>", "two letters; a field left out comes from the pending request or live certificate")
    .option("--state <ST>", "state or province")
    .option("--locality <L>", "city")
    .option("--organization <O>", "organisation")
    .option("--unit <OU>", "organisational unit")
    .option("--common-name <CN>", "as Thales dictates it")
    .addOption(new Option("--key-type <type>", "the new key's type (default: p256)").choices(KEY_TYPES))
    .option("--replace-pending", "make a new key although one is pending")
    .action((options: Options<CertRequestOptions>) =>
      run(options, async () => certRequest(await openDeployment(options), options)),
    );

  brokerCommand(
    cert,
    "import",
    "check a certificate and make it live",
    'cert import --function "$BROKER" client.crt thales-ca.crt',
  )
    .argument("<file...>", 'certificates, and optionally your own key or PKCS#12 file; "-" is standard input')
    .option("--passphrase-file <file>", "read the passphrase from a file (default: D1_PASSPHRASE, or a prompt)")
    .option("--server-ca <file>", "also trust this CA for D1's server, behind a gateway of your own")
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

  brokerCommand(
    cert,
    "rollback",
    "make the previous certificate live again",
    'cert rollback --function "$BROKER"',
  ).action((options: Options) => run(options, async () => certRollback(await openDeployment(options))));
}

/** The `d1-token-broker` command. */
export function createProgram(): Command {
  const program = new Command("d1-token-broker").description("Onboard, check and try a token broker for Thales D1.");

  brokerCommand(
    program,
    "public-key",
    "print each signing key's kid and public key, for Thales",
    'public-key --function "$BROKER"',
  )
    .option("--kid <kid>", "print only this key")
    .option("--jwks", "print a JSON Web Key Set instead of PEM")
    .action((options: Options<PublicKeyOptions>) =>
      run(options, async () => publicKey(await openDeployment(options), options)),
    );

  addCertCommands(program.command("cert").description("request, import or roll back the mTLS certificate"));

  brokerCommand(
    program,
    "doctor",
    "check each stage from inside the deployed function",
    'doctor --function "$BROKER"',
  ).action((options: Options) => run(options, async () => doctor(await openDeployment(options))));

  brokerCommand(program, "token", "print an access token", 'token --function "$BROKER" --min-validity 300')
    .option("--min-validity <seconds>", "the life it must have left, 0 to 600 (default: 60)", Number)
    .action((options: Options<{ minValidity?: number }>) =>
      run(options, async () => token(await openDeployment(options), options)),
    );

  command(program, "demo", "get a token and call D1 on the emulator", "demo").action((options: { json?: boolean }) =>
    run(options, async () => demo(await startServices())),
  );

  command(program, "emulate", "run the emulator and print a caller's settings", "emulate > emulator.env &")
    .option("--issuer-id <id>", "the issuer that the emulated D1 knows (default: DemoBank01)")
    .action((options: { issuerId?: string; json?: boolean }) =>
      run(options, () => emulate(options).then(() => undefined)),
    );

  return program;
}
