//! Whether this Sentinel could replace the primary, if it died now.
//!
//! The rules are those of `election` and `selection`, applied to what the members have said and to
//! what `rehearsal` and `canvass` have tried.

mod sentinels;
mod servers;

use super::Group;
use crate::context::Context;
use crate::{Forecast, Time};

impl Group {
    /// A member that has not answered since `since` is not counted on.
    pub(super) fn forecast(&self, since: Time, cx: &Context) -> Forecast {
        let mut forecast = Forecast { stands: self.may_stand(cx), ..Forecast::default() };
        self.forecast_election(since, &mut forecast, cx);
        self.forecast_promotion(since, &mut forecast, cx);
        forecast
    }
}
