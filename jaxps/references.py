"""The papers that a report may cite, and the sentences that cite them."""

from typing import NamedTuple


class Paper(NamedTuple):
    """The text is "Surname, I.; Surname, I. (year). Title. Source"."""

    text: str

    @property
    def citation(self) -> str:
        authors, _, rest = self.text.partition(" (")
        first, *others = (author.partition(",")[0] for author in authors.split("; "))
        names = f"{first} et al." if len(others) > 1 else " and ".join([first, *others])
        return f"{names}, {rest[:4]}"

    @property
    def entry(self) -> str:
        authors, _, rest = self.text.partition(" (")
        return f"{' and '.join(authors.rsplit('; ', 1)).replace(';', ',')} ({rest}."


class Sentence(NamedTuple):
    """It has no full stop, which comes after the citation. Braces hold an option's own fields."""

    text: str
    papers: tuple[Paper, ...] = ()


def say(text: str, *papers: Paper) -> Sentence:
    return Sentence(text, papers)


AALEN_JOHANSEN = Paper(
    "Aalen, O. O.; Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov "
    "chains based on censored observations. Scandinavian Journal of Statistics 5, 141–150"
)
ABADIE_IMBENS_2006 = Paper(
    "Abadie, A.; Imbens, G. W. (2006). Large sample properties of matching estimators for average "
    "treatment effects. Econometrica 74, 235–267"
)
ABADIE_IMBENS_2011 = Paper(
    "Abadie, A.; Imbens, G. W. (2011). Bias-corrected matching estimators for average treatment "
    "effects. Journal of Business and Economic Statistics 29, 1–11"
)
ABADIE_IMBENS_2016 = Paper(
    "Abadie, A.; Imbens, G. W. (2016). Matching on the estimated propensity score. Econometrica "
    "84, 781–807"
)
ABADIE_SPIESS = Paper(
    "Abadie, A.; Spiess, J. (2022). Robust post-matching inference. Journal of the American "
    "Statistical Association 117, 983–995"
)
BARNARD_RUBIN = Paper(
    "Barnard, J.; Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86, 948–955"
)
BINDER = Paper(
    "Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex "
    "surveys. International Statistical Review 51, 279–292"
)
CHERNOZHUKOV = Paper(
    "Chernozhukov, V.; Chetverikov, D.; Demirer, M.; Duflo, E.; Hansen, C.; Newey, W.; Robins, J. "
    "(2018). Double/debiased machine learning for treatment and structural parameters. The "
    "Econometrics Journal 21, C1–C68"
)
COX = Paper(
    "Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical "
    "Society B 34, 187–220"
)
CRUMP = Paper(
    "Crump, R. K.; Hotz, V. J.; Imbens, G. W.; Mitnik, O. A. (2009). Dealing with limited overlap "
    "in estimation of average treatment effects. Biometrika 96, 187–199"
)
DEHEJIA_WAHBA_1999 = Paper(
    "Dehejia, R. H.; Wahba, S. (1999). Causal effects in nonexperimental studies: reevaluating the "
    "evaluation of training programs. Journal of the American Statistical Association 94, "
    "1053–1062"
)
DEHEJIA_WAHBA_2002 = Paper(
    "Dehejia, R. H.; Wahba, S. (2002). Propensity score-matching methods for nonexperimental "
    "causal studies. Review of Economics and Statistics 84, 151–161"
)
DESAI = Paper(
    "Desai, R. J.; Rothman, K. J.; Bateman, B. T.; Hernandez-Diaz, S.; Huybrechts, K. F. (2017). "
    "A propensity-score-based fine stratification approach for confounding adjustment when "
    "exposure is infrequent. Epidemiology 28, 249–257"
)
EFRON_1979 = Paper(
    "Efron, B. (1979). Bootstrap methods: another look at the jackknife. Annals of Statistics 7, "
    "1–26"
)
EFRON_1987 = Paper(
    "Efron, B. (1987). Better bootstrap confidence intervals. Journal of the American Statistical "
    "Association 82, 171–185"
)
FIRPO = Paper(
    "Firpo, S. (2007). Efficient semiparametric estimation of quantile treatment effects. "
    "Econometrica 75, 259–276"
)
FIRTH = Paper(
    "Firth, D. (1993). Bias reduction of maximum likelihood estimates. Biometrika 80, 27–38"
)
FROLICH = Paper(
    "Frölich, M. (2004). Finite-sample properties of propensity-score matching and weighting "
    "estimators. Review of Economics and Statistics 86, 77–90"
)
FRIEDMAN = Paper(
    "Friedman, J.; Hastie, T.; Tibshirani, R. (2010). Regularization paths for generalized linear "
    "models via coordinate descent. Journal of Statistical Software 33(1), 1–22"
)
GRAHAM = Paper(
    "Graham, B. S.; Pinto, C. C. X.; Egel, D. (2012). Inverse probability tilting for moment "
    "condition models with missing data. Review of Economic Studies 79, 1053–1079"
)
GRUBER_VAN_DER_LAAN = Paper(
    "Gruber, S.; van der Laan, M. J. (2010). A targeted maximum likelihood estimator of a causal "
    "effect on a bounded continuous outcome. The International Journal of Biostatistics 6(1), 26"
)
HAINMUELLER = Paper(
    "Hainmueller, J. (2012). Entropy balancing for causal effects: a multivariate reweighting "
    "method to produce balanced samples in observational studies. Political Analysis 20, 25–46"
)
HECKMAN = Paper(
    "Heckman, J. J.; Ichimura, H.; Todd, P. (1998). Matching as an econometric evaluation "
    "estimator. Review of Economic Studies 65, 261–294"
)
HERNAN_ROBINS = Paper(
    "Hernán, M. A.; Robins, J. M. (2016). Using big data to emulate a target trial when a "
    "randomized trial is not available. American Journal of Epidemiology 183, 758–764"
)
HIRANO_IMBENS = Paper(
    "Hirano, K.; Imbens, G. W. (2001). Estimation of causal effects using propensity score "
    "weighting: an application to data on right heart catheterization. Health Services and "
    "Outcomes Research Methodology 2, 259–278"
)
HJORT_CLAESKENS = Paper(
    "Hjort, N. L.; Claeskens, G. (2003). Frequentist model average estimators. Journal of the "
    "American Statistical Association 98, 879–899"
)
HORVITZ_THOMPSON = Paper(
    "Horvitz, D. G.; Thompson, D. J. (1952). A generalization of sampling without replacement from "
    "a finite universe. Journal of the American Statistical Association 47, 663–685"
)
IMAI_RATKOVIC = Paper(
    "Imai, K.; Ratkovic, M. (2014). Covariate balancing propensity score. Journal of the Royal "
    "Statistical Society B 76, 243–263"
)
IMBENS_2000 = Paper(
    "Imbens, G. W. (2000). The role of the propensity score in estimating dose-response functions. "
    "Biometrika 87, 706–710"
)
IMBENS_2004 = Paper(
    "Imbens, G. W. (2004). Nonparametric estimation of average treatment effects under exogeneity: "
    "a review. Review of Economics and Statistics 86, 4–29"
)
KAPLAN_MEIER = Paper(
    "Kaplan, E. L.; Meier, P. (1958). Nonparametric estimation from incomplete observations. "
    "Journal of the American Statistical Association 53, 457–481"
)
KITAGAWA_MURIS = Paper(
    "Kitagawa, T.; Muris, C. (2015). Model averaging in semiparametric estimation of treatment "
    "effects. cemmap working paper CWP46/15"
)
LI_GREENE = Paper(
    "Li, L.; Greene, T. (2013). A weighting analogue to pair matching in propensity score "
    "analysis. International Journal of Biostatistics 9, 215–234"
)
LI_LAWSON = Paper(
    "Li, T.; Lawson, J. (2024). A generalized bootstrap procedure of the standard error and "
    "confidence interval estimation for inverse probability of treatment weighting. Multivariate "
    "Behavioral Research 59, 251–265"
)
LI_MORGAN_ZASLAVSKY = Paper(
    "Li, F.; Morgan, K. L.; Zaslavsky, A. M. (2018). Balancing covariates via propensity score "
    "weighting. Journal of the American Statistical Association 113, 390–400"
)
LUNCEFORD_DAVIDIAN = Paper(
    "Lunceford, J. K.; Davidian, M. (2004). Stratification and weighting via the propensity score "
    "in estimation of causal treatment effects: a comparative study. Statistics in Medicine 23, "
    "2937–2960"
)
MACKINNON = Paper(
    "MacKinnon, J. G.; Nielsen, M. Ø.; Webb, M. D. (2023). Fast and reliable jackknife and "
    "bootstrap methods for cluster-robust inference. Journal of Applied Econometrics 38, 671–694"
)
MACKINNON_WHITE = Paper(
    "MacKinnon, J. G.; White, H. (1985). Some heteroskedasticity-consistent covariance matrix "
    "estimators with improved finite sample properties. Journal of Econometrics 29, 305–325"
)
NEWCOMBE = Paper(
    "Newcombe, R. G. (1998). Interval estimation for the difference between independent "
    "proportions: comparison of eleven methods. Statistics in Medicine 17, 873–890"
)
POHLMEIER = Paper(
    "Pohlmeier, W.; Seiberlich, R. R.; Uysal, S. D. (2013). A simple and successful method to "
    "shrink the weight. University of Konstanz, Working Paper 2013-05"
)
RAO_WU = Paper(
    "Rao, J. N. K.; Wu, C. F. J. (1988). Resampling inference with complex survey data. Journal "
    "of the American Statistical Association 83, 231–241"
)
ROBINS = Paper(
    "Robins, J. M.; Rotnitzky, A.; Zhao, L. P. (1994). Estimation of regression coefficients when "
    "some regressors are not always observed. Journal of the American Statistical Association 89, "
    "846–866"
)
ROBINS_HERNAN_BRUMBACK = Paper(
    "Robins, J. M.; Hernán, M. A.; Brumback, B. (2000). Marginal structural models and causal "
    "inference in epidemiology. Epidemiology 11, 550–560"
)
ROSENBAUM = Paper(
    "Rosenbaum, P. R. (1989). Optimal matching for observational studies. Journal of the American "
    "Statistical Association 84, 1024–1032"
)
ROSENBAUM_RUBIN_1983 = Paper(
    "Rosenbaum, P. R.; Rubin, D. B. (1983). The central role of the propensity score in "
    "observational studies for causal effects. Biometrika 70, 41–55"
)
ROSENBAUM_RUBIN_1984 = Paper(
    "Rosenbaum, P. R.; Rubin, D. B. (1984). Reducing bias in observational studies using "
    "subclassification on the propensity score. Journal of the American Statistical Association "
    "79, 516–524"
)
ROSENBAUM_RUBIN_1985 = Paper(
    "Rosenbaum, P. R.; Rubin, D. B. (1985). Constructing a control group using multivariate "
    "matched sampling methods that incorporate the propensity score. The American Statistician 39, "
    "33–38"
)
RUBIN = Paper("Rubin, D. B. (1981). The Bayesian bootstrap. Annals of Statistics 9, 130–134")
RUBIN_1987 = Paper("Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley")
SEAMAN_WHITE = Paper(
    "Seaman, S. R.; White, I. R. (2013). Review of inverse probability weighting for dealing with "
    "missing data. Statistical Methods in Medical Research 22, 278–295"
)
STURMER = Paper(
    "Stürmer, T.; Rothman, K. J.; Avorn, J.; Glynn, R. J. (2010). Treatment effects in the "
    "presence of unmeasured confounding: dealing with observations in the tails of the propensity"
    " score distribution. American Journal of Epidemiology 172, 843–854"
)
TAN = Paper(
    "Tan, Z. (2006). A distributional approach for causal inference using propensity scores. "
    "Journal of the American Statistical Association 101, 1619–1637"
)
VANDERWEELE_DING = Paper(
    "VanderWeele, T. J.; Ding, P. (2017). Sensitivity analysis in observational research: "
    "introducing the E-value. Annals of Internal Medicine 167, 268–274"
)
VAN_DER_LAAN_RUBIN = Paper(
    "van der Laan, M. J.; Rubin, D. (2006). Targeted maximum likelihood learning. The "
    "International Journal of Biostatistics 2(1), 11"
)
ZHAO_SMALL_BHATTACHARYA = Paper(
    "Zhao, Q.; Small, D. S.; Bhattacharya, B. B. (2019). Sensitivity analysis for inverse "
    "probability weighting estimators via the percentile bootstrap. Journal of the Royal "
    "Statistical Society B 81, 735–761"
)
