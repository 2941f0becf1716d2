import { Duration, Names, Stack, Token } from "aws-cdk-lib";
import { Grant, type IGrantable } from "aws-cdk-lib/aws-iam";
import type { Alias, Function as LambdaFunction } from "aws-cdk-lib/aws-lambda";
import { Construct } from "constructs";
import { invalidSetting } from "../../../lambda/core/settings.js";

const ALIAS_NAME = "live";

/** Lambda would otherwise retry a failed refresh twice, and queue it for up to six hours. */
export const NO_ASYNC_RETRIES = { retryAttempts: 0, maxEventAge: Duration.minutes(1) };

/** What callers and the schedule invoke: the function, or its alias with provisioned concurrency. */
export class InvokeTarget {
  readonly alias?: Alias;
  readonly name: string;
  readonly arn: string;
  readonly #function: LambdaFunction;

  constructor(target: LambdaFunction, provisionedConcurrentExecutions: number | undefined) {
    this.#function = target;
    if (provisionedConcurrentExecutions !== undefined) {
      this.alias = target.addAlias(ALIAS_NAME, { provisionedConcurrentExecutions, ...NO_ASYNC_RETRIES });
    }
    this.name = target.functionName + (this.alias ? `:${ALIAS_NAME}` : "");
    // Another stack imports the alias's own ARN, so CloudFormation refuses to delete an alias that callers still invoke.
    this.arn = (this.alias ?? target).functionArn;
  }

  /**
   * Both the function and the alias are allowed, even while there is no alias. A caller's policy changes before its
   * variables do, so it would otherwise lose access halfway through a deploy.
   */
  grant(grantee: IGrantable): Grant {
    const resourceArns = [this.#function.functionArn, `${this.#function.functionArn}:${ALIAS_NAME}`];
    const grant = Grant.addToPrincipal({ grantee, actions: ["lambda:InvokeFunction"], resourceArns });
    const { grantPrincipal: principal } = grantee;
    const { principalAccount: account } = principal;
    const stack = Stack.of(this.#function);
    const mayBeCrossAccount = account !== undefined && !Token.isUnresolved(account) && account !== stack.account;
    if (grant.success && !mayBeCrossAccount) return grant;

    let described: string;
    try {
      described = JSON.stringify(stack.resolve(principal.policyFragment));
    } catch {
      const fix = "Give the role a roleName, and deploy it before the broker's stack.";
      throw invalidSetting(`The grantee is in the account ${account}, and its role has no fixed name.`, fix);
    }
    const id = `Invoke${Construct.isConstruct(principal) ? Names.uniqueId(principal) : described}`.replace(
      /[^\w:*.-]/g,
      "",
    );
    for (const target of [this.#function, this.alias]) {
      if (target && !target.node.tryFindChild(id)) target.addPermission(id, { principal, scope: target });
    }
    return grant;
  }
}
