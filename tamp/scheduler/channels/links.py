from tamp.scheduler.channels import LinkKeys as LinkKeys
