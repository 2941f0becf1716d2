import { ArnFormat, Stack, Token } from "aws-cdk-lib";
import { AccountPrincipal, Grant, type IGrantable, PolicyStatement } from "aws-cdk-lib/aws-iam";
import type { IKey } from "aws-cdk-lib/aws-kms";
import { CfnSecret, type ISecret } from "aws-cdk-lib/aws-secretsmanager";
import type { Construct } from "constructs";
import { invalidSetting } from "../../../lambda/core/settings.js";
import { differs, warn } from "../shared/environment.js";
import { aliasNameOf, behindAlias, isOwnedKey } from "../shared/kms-key.js";

/** Secrets Manager adds a hyphen and six characters to a name to make the full ARN. */
const ANY_SUFFIX = "-??????";

/** How a reader names the secret: to Secrets Manager, and in its IAM policy. */
interface SecretNames {
  readonly id: string;
  readonly resources: string[];
}

/** Secrets Manager takes such a name's end for the suffix, and finds nothing under the partial ARN. */
function looksSuffixed(name: string): boolean {
  return !Token.isUnresolved(name) && /-[^-]{6}$/.test(name);
}

function needsCompleteArn(problem: string): Error {
  return invalidSetting(`The secret is in another account or region, and ${problem}.`, "Pass it by its complete ARN.");
}

function namesOfPartial(secret: ISecret, reader: Construct): SecretNames {
  const stack = Stack.of(reader);
  const { secretArn, secretName, env } = secret;
  // `fromSecretName` has the name in place of an ARN.
  const arn =
    secretArn === secretName
      ? Stack.of(secret).formatArn({
          service: "secretsmanager",
          resource: "secret",
          resourceName: secretName,
          arnFormat: ArnFormat.COLON_RESOURCE_NAME,
        })
      : secretArn;
  // CDK's `secretName` cuts "mtls-client" to "mtls".
  const name = /:secret:(.+)$/.exec(arn)?.[1] ?? secretName;
  const resources = [arn + ANY_SUFFIX];
  if (env.account === stack.account && env.region === stack.region) return { id: name, resources };
  if (!Token.isUnresolved(name) && !looksSuffixed(name)) return { id: arn, resources };
  if (differs(env.account, stack.account) || differs(env.region, stack.region)) {
    if (!looksSuffixed(name)) return { id: arn, resources };
    throw needsCompleteArn(`a partial ARN cannot find the name "${name}"`);
  }
  warn(
    reader,
    "secretByName",
    "The secret is read by name, in this stack's account and region. If it is elsewhere, pass its complete ARN.",
  );
  return { id: name, resources };
}

function namesOf(secret: ISecret, reader: Construct): SecretNames {
  const arn = secret.secretFullArn;
  if (arn === undefined) return namesOfPartial(secret, reader);
  const stack = Stack.of(reader);
  const resource = secret.node.defaultChild;
  const elsewhere = differs(secret.env.account, stack.account) || differs(secret.env.region, stack.region);
  if (!CfnSecret.isCfnSecret(resource) || !elsewhere) return { id: arn, resources: [arn] };

  // Unless the stacks can refer to each other, CDK builds the ARN from the secret's name, with no suffix.
  let isPartial: boolean;
  try {
    isPartial = JSON.stringify(stack.resolve(arn)).includes(":secret:");
  } catch {
    throw needsCompleteArn("has no secretName to find it by");
  }
  const name = String(Stack.of(secret).resolve(resource.name));
  if (isPartial && looksSuffixed(name)) throw needsCompleteArn(`a partial ARN cannot find the name "${name}"`);
  return { id: arn, resources: [isPartial ? arn + ANY_SUFFIX : arn] };
}

function viaSecretsManager({ env }: ISecret) {
  return { StringEquals: { "kms:ViaService": `secretsmanager.${env.region}.amazonaws.com` } };
}

/**
 * IAM takes no alias for a key, and a key in another environment has no ARN at synthesis. Conditions stand in.
 * They also do for `storageKey` in another stack: its export would force the callers to drop a key that is still in use.
 */
function grantDecrypt(secret: ISecret, key: IKey, grantee: IGrantable, reader: Construct, isStorageKey: boolean): void {
  const alias = aliasNameOf(key);
  if (alias === "alias/aws/secretsmanager") return;
  const stack = Stack.of(reader);
  const { account, region } = key.env;
  const isElsewhere = differs(account, stack.account) || differs(region, stack.region);
  const unnamed = isOwnedKey(key) && (isElsewhere || (isStorageKey && Stack.of(key) !== stack));
  const anyKey = stack.formatArn({
    service: "kms",
    account,
    region: secret.env.region,
    resource: "key",
    resourceName: "*",
  });
  Grant.addToPrincipal({
    grantee,
    actions: ["kms:Decrypt"],
    resourceArns: [alias || unnamed ? anyKey : key.keyArn],
    conditions: {
      ...viaSecretsManager(secret),
      ...(alias && { "ForAnyValue:StringEquals": { "kms:ResourceAliases": alias } }),
      ...(unnamed && { StringLike: { "kms:EncryptionContext:SecretARN": namesOf(secret, reader).resources } }),
    },
  });
}

/** Another account needs the consent of the secret and of its key. Its own IAM policies then say which roles may read. */
function admitAccount(secret: ISecret, key: IKey | undefined, reader: Construct): void {
  const { account } = Stack.of(reader);
  if (!key && CfnSecret.isCfnSecret(secret.node.defaultChild)) {
    const fix = "Give it an encryptionKey: the default key cannot be used from another account.";
    throw invalidSetting(`The secret is in the account ${secret.env.account}, and has no key of its own.`, fix);
  }
  const admit = (action: string, conditions?: Record<string, unknown>) =>
    new PolicyStatement({
      actions: [action],
      principals: [new AccountPrincipal(account)],
      resources: ["*"],
      conditions,
    });
  const added = [
    secret.addToResourcePolicy(admit("secretsmanager:GetSecretValue")),
    key?.addToResourcePolicy(admit("kms:Decrypt", viaSecretsManager(secret))),
  ];
  if (added.every((result) => result?.statementAdded)) return;
  const advice = key ? "" : " Import it with its encryptionKey, so that the role is granted kms:Decrypt.";
  warn(
    reader,
    "secretInAnotherAccount",
    `The secret's policy and its key's must admit the account ${account}.${advice}`,
  );
}

/** The id that the secret is read by, from the stack of `reader`. */
export function secretIdFor(secret: ISecret, reader: Construct): string {
  return namesOf(secret, reader).id;
}

/** Lets a grantee in the stack of `reader` read the secret. Within an account, only its own policy changes. */
export function grantSecretRead(secret: ISecret, grantee: IGrantable, reader: Construct, hasStorageKey = false): Grant {
  const key = secret.encryptionKey && behindAlias(secret.encryptionKey);
  const grant = Grant.addToPrincipal({
    grantee,
    actions: ["secretsmanager:GetSecretValue"],
    resourceArns: namesOf(secret, reader).resources,
  });
  if (key) grantDecrypt(secret, key, grantee, reader, hasStorageKey);
  if (differs(secret.env.account, Stack.of(reader).account)) admitAccount(secret, key, reader);
  return grant;
}
