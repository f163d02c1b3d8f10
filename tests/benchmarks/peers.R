# Rscript peers.R FIT FOLDER
# Fits FOLDER/rows.csv, and prints the seconds, the log-likelihood and the package's version.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(file.path(arguments[2], "rows.csv"))
y <- grep("^y", names(rows), value = TRUE)
n <- nrow(rows)
p <- length(y)
i <- row(diag(p))[upper.tri(diag(p), diag = TRUE)]
j <- col(diag(p))[upper.tri(diag(p), diag = TRUE)]

# One row for each value, as univariate mixed-model software needs it.
stacked <- function() {
  long <- rows[rep(seq_len(n), p), setdiff(names(rows), y), drop = FALSE]
  long$row <- rep(seq_len(n), p)
  long$time <- rep(seq_len(p), each = n)
  long$trait <- factor(long$time)
  long$value <- unlist(rows[y], use.names = FALSE)
  long
}

normal_log_likelihood <- function(covariance, sample) {
  distance <- sum(diag(solve(covariance, sample)))
  -n / 2 * (ncol(sample) * log(2 * pi) + determinant(covariance)$modulus + distance)
}

# For a trial, whose visits have this covariance.
restricted_log_likelihood <- function(design, covariance) {
  columns <- cbind(design, rows$y)
  visit <- as.integer(factor(rows$AVISIT))
  deviance <- (n - ncol(design)) * log(2 * pi)
  for (own in split(seq_len(n), rows$USUBJID)) {
    root <- chol(covariance[visit[own], visit[own], drop = FALSE])
    columns[own, ] <- backsolve(root, columns[own, , drop = FALSE], transpose = TRUE)
    deviance <- deviance + 2 * sum(log(diag(root)))
  }
  pivots <- diag(chol(crossprod(columns)))
  -(deviance + 2 * sum(log(head(pivots, -1))) + tail(pivots, 1)^2) / 2
}

structural <- function(lines, ...) {
  syntax <- paste(lines, collapse = "\n")
  list("lavaan", function() {
    fit <- suppressWarnings(
      lavaan::lavaan(syntax, rows, se = "none", test = "none", baseline = FALSE, ...)
    )
    stopifnot(lavaan::lavInspect(fit, "converged"))
    fit@loglik$loglik
  })
}

# Each entry prepares its input, and returns its package and the function to be timed.
fits <- list(
  fev_data = function() {
    rows$AVISIT <- factor(rows$AVISIT)
    rows$visit <- as.integer(rows$AVISIT)
    list("nlme", function() {
      logLik(nlme::gls(
        y ~ RACE + ARMCD * AVISIT, rows, nlme::corSymm(form = ~ visit | USUBJID),
        nlme::varIdent(form = ~ 1 | AVISIT), control = nlme::glsControl(apVar = FALSE)
      ))
    })
  },
  bcva_data = function() {
    rows$USUBJID <- factor(rows$USUBJID)
    model <- y ~ BCVA_BL + RACE + ARMCD * AVISIT + us(0 + AVISIT | USUBJID)
    list("glmmTMB", function() {
      fit <- suppressWarnings(
        glmmTMB::glmmTMB(model, rows, dispformula = ~0, REML = TRUE, se = FALSE)
      )
      # Its own figure has the rounding error of a residual variance that is all but zero.
      restricted_log_likelihood(glmmTMB::getME(fit, "X"), glmmTMB::VarCorr(fit)$cond$USUBJID)
    })
  },
  zeros = function() {
    edges <- as.matrix(read.csv(file.path(arguments[2], "edges.csv")))
    dimnames(edges) <- list(y, y)
    list("ggm", function() {
      sample <- cov(rows) * (n - 1) / n
      normal_log_likelihood(ggm::fitCovGraph(edges, sample, n)$Shat, sample)
    })
  },
  precision = function() {
    edges <- as.matrix(read.csv(file.path(arguments[2], "edges.csv")))
    dimnames(edges) <- list(y, y)
    list("ggm", function() {
      sample <- cov(rows) * (n - 1) / n
      normal_log_likelihood(ggm::fitConGraph(edges, sample, n)$Shat, sample)
    })
  },
  factors = function() {
    list("stats", function() {
      sample <- cov(rows) * (n - 1) / n
      fit <- factanal(factors = 5, covmat = sample, rotation = "none")
      scales <- tcrossprod(sqrt(diag(sample)))
      normal_log_likelihood((tcrossprod(fit$loadings) + diag(fit$uniquenesses)) * scales, sample)
    })
  },
  toeplitz = function() structural(sprintf("%s ~~ lag%d*%s", y[i], j - i, y[j]), ceq.simple = TRUE),
  ar1 = function() {
    long <- stacked()
    list("nlme", function() {
      serial <- nlme::corAR1(form = ~ time | row)
      control <- nlme::glsControl(apVar = FALSE)
      logLik(nlme::gls(value ~ 0 + trait, long, serial, method = "ML", control = control))
    })
  },
  # Each variable is its group's scale times a factor, and the factors share one covariance.
  proportional = function() {
    entry <- seq_along(i)
    structural(c(
      sprintf("f%s =~ c(1,NA,NA,NA)*%s + c(c0,c1,c2,c3)*%s", y, y, y),
      sprintf("%s ~~ 0*%s", y, y),
      sprintf("%s ~ 1", y),
      sprintf("f%s ~~ c(s%d,s%d,s%d,s%d)*f%s", y[i], entry, entry, entry, entry, y[j])
    ), group = "group", ceq.simple = TRUE)
  },
  components = function() {
    long <- stacked()
    model <- value ~ 0 + trait + (0 + trait | a) + (0 + trait | b) + (0 + trait | row)
    list("lme4", function() {
      control <- lme4::lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
      logLik(suppressMessages(suppressWarnings(lme4::lmer(model, long, control = control))))
    })
  },
  ratings = function() {
    model <- y ~ service + (1 | s) + (1 | d) + (1 | dept)
    list("lme4", function() logLik(lme4::lmer(model, rows)))
  },
  # Two levels with the same slopes. lavaan adds the predictors' own likelihood, which the
  # caller subtracts.
  exchangeable = function() {
    slopes <- expand.grid(y = y, x = grep("^x", names(rows), value = TRUE))
    level <- c(with(slopes, sprintf("%s ~ %s%s*%s", y, y, x, x)), sprintf("%s ~~ %s", y[i], y[j]))
    lines <- c("level: 1", level, "level: 2", level, sprintf("%s ~ 1", y))
    structural(lines, cluster = "cluster", h1 = TRUE)
  }
)

fit <- fits[[arguments[1]]]()
if (!suppressMessages(require(fit[[1]], character.only = TRUE, quietly = TRUE))) quit(status = 3)
time <- function() system.time(value <<- fit[[2]]())[["elapsed"]]
seconds <- time()
if (seconds < 5) seconds <- min(seconds, replicate(if (seconds < 1) 6 else 2, time()))
cat(seconds, sprintf("%.10f", value), format(packageVersion(fit[[1]])), "\n")
