"""AWS Bedrock Guardrails as the judge."""
