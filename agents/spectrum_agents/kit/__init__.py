"""The parts that learners share, so that each learner's own files hold only its own idea."""
