//! End users, through an app's handle: their tokens, and the handles that act for them.

use http::{HeaderMap, Method};

use super::{App, Run};
use crate::access::Principal;
use crate::telemetry::{ANONYMOUS, is_end_user, principal_of_user};
use crate::users::UserServices;
use crate::{ErrorKind, QuotaInfo, Result, RunFilter, User, UserToken, UserTokenOptions};

impl App {
    /// The end user who makes an HTTP request, by its bearer token or by a declared cookie.
    ///
    /// It is `None` if the app declares no users, if there is no token, and for a cookie that is
    /// not valid or that another site had sent. A bad bearer token fails with `unauthorized`.
    pub async fn authenticate(&self, method: &Method, headers: &HeaderMap) -> Result<Option<User>> {
        let deployment = self.parts().apps.current(&self.name)?;
        let services = self.user_services();
        deployment
            .users
            .authenticate(services, method, headers)
            .await
    }

    /// The end user whom a token identifies. A bad one fails with `unauthorized`.
    pub async fn verify_user_token(&self, token: &str) -> Result<User> {
        let deployment = self.parts().apps.current(&self.name)?;
        deployment.users.verify(self.user_services(), token).await
    }

    /// Issues a token for an end user. The manifest needs a `[users.NAME]` with `own = true`.
    pub async fn issue_user_token(&self, options: UserTokenOptions) -> Result<UserToken> {
        let deployment = self.parts().apps.current(&self.name)?;
        deployment.users.issue(self.user_services(), options).await
    }

    /// As [`App::issue_user_token`], in the name of any issuer. Only a test server accepts a token
    /// of another issuer than the app.
    pub(crate) async fn issue_test_token(&self, options: UserTokenOptions) -> Result<UserToken> {
        let deployment = self.parts().apps.current(&self.name)?;
        let services = self.user_services();
        deployment.users.issue_for_test(services, options).await
    }

    /// A handle whose calls, messages, runs and idempotency keys are that user's, or else those of
    /// the one principal that all anonymous visitors share. That principal can give a key only if
    /// the manifest has `anonymous_keys`.
    ///
    /// Its [`App::own_run`], [`App::runs`], [`App::approvals`], [`App::approve`] and
    /// [`App::reject`] reach only what is the user's. Its other methods are not restricted.
    pub fn for_user(&self, user: Option<&User>) -> Self {
        let id = user.map(|user| user.id.as_str());
        Self {
            principal: Principal::end_user(&self.name, id),
            ..self.clone()
        }
    }

    /// A handle of a run that exists. If this handle is an end user's, another's run fails exactly
    /// as a missing one does.
    pub async fn own_run(&self, id: &str) -> Result<Run> {
        let run = self.run(id);
        let owner = Some(self.by()).filter(|principal| is_end_user(principal));
        let queries = self.parts().runs.queries();
        queries.head_owned_by(&run.cell()?, owner).await?;
        Ok(run)
    }

    /// The quotas that are counted for each user, as they stand for the one with this id.
    pub async fn quotas_of_user(&self, user: &str) -> Result<Vec<QuotaInfo>> {
        let limits = &self.parts().apps.host_config().limits;
        crate::base::text::check_name(user, "the user's id", limits)?;
        let principal = principal_of_user(user);
        self.parts().quotas.of_user(&self.name, &principal).await
    }

    /// Refuses an anonymous visitor's idempotency key or message id, unless the app allows them.
    /// Nothing tells a visitor's retry from another visitor's request with the same key.
    pub(super) fn check_may_use_key(&self, key: Option<&str>) -> Result<()> {
        if key.is_none() || self.by() != ANONYMOUS {
            return Ok(());
        }
        let deployment = self.parts().apps.current(&self.name)?;
        let site = deployment.site.as_ref();
        if site.is_some_and(|site| site.settings.anonymous_keys) {
            return Ok(());
        }
        Err(ErrorKind::Forbidden.error(
            "a request without a user cannot give an idempotency key or a message's id, \
             since another visitor with the same key would get its result; \
             give visitors guest tokens\n  \
             or, if no visitor can choose another's key, add to torpor.toml:\n    \
             [web]\n    anonymous_keys = true",
        ))
    }

    /// Narrows a filter to the runs that this handle may list. `None` if it may list none.
    pub(super) fn narrow_to_own(&self, filter: RunFilter) -> Option<RunFilter> {
        if !is_end_user(self.by()) {
            return Some(filter);
        }
        let user = crate::telemetry::user_of(self.by())?;
        Some(filter.user(user))
    }

    fn user_services(&self) -> UserServices<'_> {
        let parts = self.parts();
        UserServices {
            cells: &parts.cells,
            egress: &parts.runs.sandbox.egress,
            master_key: &parts.master_key,
            accepts_test_tokens: parts.apps.host_config().accepts_test_tokens,
        }
    }
}
