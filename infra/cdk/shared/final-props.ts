// What a company's property injectors and aspects make of a resource.
import { type CfnResource, Stack } from "aws-cdk-lib";
import { CfnRole, type IPrincipal } from "aws-cdk-lib/aws-iam";
import { Construct } from "constructs";

/** A property injector gives its defaults as `{ ...defaults, ...props }`, so a prop that is `undefined` would erase one. */
export function withoutUndefined<Props extends object>(props: Props): Props {
  return Object.fromEntries(Object.entries(props).filter(([, value]) => value !== undefined)) as Props;
}

/** A property as the template will have it, once aspects have run. CDK has no public way to read an override. */
export function finalProperty(resource: CfnResource, name: string, declared: unknown): unknown {
  const { rawOverrides } = resource as unknown as { rawOverrides?: { Properties?: Record<string, unknown> } };
  const overrides = rawOverrides?.Properties ?? {};
  return Stack.of(resource).resolve(name in overrides ? overrides[name] : declared);
}

/** The name of a role that this app defines, if it is known at synthesis. Aspects may still change it until then. */
export function finalRoleName(principal: IPrincipal): string | undefined {
  const resource = Construct.isConstruct(principal) ? principal.node.defaultChild : undefined;
  const name = CfnRole.isCfnRole(resource) ? finalProperty(resource, "RoleName", resource.roleName) : undefined;
  return typeof name === "string" ? name : undefined;
}
